"""Real runs of Gemini 3 Pro under mini-swe-agent, and the sources that they worked on."""

import json
import re
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass

from tests.support.endpoint import Say, bash
from tests.support.needs import cached, data

FLASK = "pallets__flask-5014"
PYTEST = "pytest-dev__pytest-10081"
SYMPY = "sympy__sympy-23950"

FLASK_NEEDS = [
    *("pytest==7.4.4", "werkzeug==2.2.3", "click==8.1.8", "jinja2", "itsdangerous"),
    *("blinker", "asgiref", "python-dotenv"),
]


@dataclass
class Step:
    """`command` is None where the reply was a format error."""

    text: str
    command: str | None
    exit_code: int | None
    output: str


def steps(task):
    messages = json.loads(data(f"runs/mini-swe-agent/{task}.traj.json").read_text())["messages"]
    found = []
    for reply, result in zip(messages[2::2], messages[3::2], strict=True):
        blocks = re.findall(r"```bash\s*\n(.*?)\n```", reply["content"], re.DOTALL)
        code = re.match(r"<returncode>(-?\d+)", result["content"])
        text = reply["content"].partition("```bash")[0].strip()
        command = blocks[0] if len(blocks) == 1 else None
        found.append(Step(text or "(no words)", command, code and int(code[1]), result["content"]))
    return found


def replies(task):
    return [bash(s.command, s.text) if s.command else Say(s.text) for s in steps(task)]


def swebench_row(task):
    rows = map(json.loads, data("benchmarks/swebench.jsonl").read_text().splitlines())
    return next(row for row in rows if row["instance_id"] == task)


def flask_source(to):
    """Flask 2.2.3 as a repository with one commit."""
    shutil.copytree(cached("flask-5014", _stage_flask) / "Flask-2.2.3", to, dirs_exist_ok=True)
    (to / ".gitignore").write_text("__pycache__/\n.pytest_cache/\n")
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for command in (["init", "-q"], ["add", "-A"], [*identity, "commit", "-qm", "Flask 2.2.3"]):
        subprocess.run(["git", *command], cwd=to, check=True)
    return to


def flask_flags():
    """Flags that give the `host` image `python`, `pytest` and Flask's dependencies."""
    return [
        *("--image", "host", "--workdir", "/testbed"),
        *("--mount", f"{cached('flask-5014', _stage_flask) / 'env'}:/opt/env"),
        *("--env", "PATH=/opt/env/tools:/usr/bin:/bin"),
        *("--env", "PYTHONPATH=/testbed/src:/opt/env"),
    ]


def _stage_flask(directory):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    sdist = ["download", "--no-deps", "--no-binary", "flask", "flask==2.2.3", "--dest", directory]
    subprocess.run([*pip, *sdist], check=True)
    with tarfile.open(next(directory.glob("*.tar.gz"))) as archive:
        archive.extractall(directory, filter="data")
    subprocess.run([*pip, "install", "--target", directory / "env", *FLASK_NEEDS], check=True)
    (tools := directory / "env" / "tools").mkdir()
    for name, arguments in (("python", ""), ("pytest", "-m pytest")):
        (tools / name).write_text(f'#!/bin/sh\nexec /usr/bin/python3 {arguments} "$@"\n')
        (tools / name).chmod(0o755)
