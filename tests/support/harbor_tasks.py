"""Harbor task folders, written for a test."""

PASSES_IF = "#!/bin/sh\nif {}; then echo 1; else echo 0; fi >/logs/verifier/reward.txt\n"


def write_task(folder, toml="", *, image="some-image", solve="true", check="true", **files):
    """`toml` goes on from [environment]. `files` are {path: text, or None for no such file}."""
    named = f'docker_image = "{image}"\nworkdir = "/app"\n' if image else ""
    usual = {
        "task.toml": f'[environment]\nnetwork_mode = "no-network"\n{named}{toml}',
        "instruction.md": "Do it.\n",
        "solution/solve.sh": f"#!/bin/sh\n{solve}\n",
        "tests/test.sh": PASSES_IF.format(check),
    }
    for name, text in (usual | files).items():
        if text is not None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder
