"""Fills in the sandbox's settings, and starts the back end that they name."""

import os
from collections.abc import Callable
from pathlib import Path

import anyio
from msgspec.structs import replace

from backtrail.events.errors import SetupError, UsageError
from backtrail.events.kinds import SandboxStarted
from backtrail.events.settings.sandbox import SandboxSettings
from backtrail.runtime.sandbox import Sandbox


def resolve(settings: SandboxSettings) -> SandboxSettings:
    """Settle every default that depends on where we are, so that the log holds what was used."""
    workspace = Path(settings.workspace or ".").expanduser().resolve()
    if not workspace.is_dir():
        raise UsageError(
            f"The workspace {workspace} is not a directory. Name one with --workspace."
        )
    return replace(
        settings,
        workspace=str(workspace),
        workdir=settings.workdir or "/workspace",
        image=settings.image or "host",
    )


def secret_values(settings: SandboxSettings) -> dict[str, str]:
    for name in settings.secret:
        if name not in os.environ:
            raise SetupError(f"--secret {name}: there is no such variable. Export it first.")
    return {name: os.environ[name] for name in settings.secret}


async def start_sandbox(
    settings: SandboxSettings, run_dir: Path, progress: Callable[[str], None]
) -> tuple[Sandbox, SandboxStarted]:
    from backtrail.runtime.docker_sandbox import DockerSandbox  # docker is slow to import

    sandbox = await anyio.to_thread.run_sync(DockerSandbox, settings, run_dir)
    workdir = settings.workdir or ""
    return sandbox, SandboxStarted(backend="docker", image=settings.image, workdir=workdir)
