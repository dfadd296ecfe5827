"""PyPI's harbor, in an environment of its own: it needs Python 3.12, and much else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.needs import cached, need


def harbor_python():
    """A Python that can import harbor. The first call takes minutes, so callers are `slow`."""
    return cached("harbor", _install) / "bin" / "python"


def validate_atif(path):
    """What Harbor's own validator says about a file: its exit status and its words."""
    command = [harbor_python(), "-m", "harbor.utils.trajectory_validator", path]
    offline = os.environ | {"LITELLM_LOCAL_MODEL_COST_MAP": "True"}
    done = subprocess.run(command, capture_output=True, text=True, env=offline)
    return done.returncode, done.stdout + done.stderr


def _install(directory):
    subprocess.run([_newer_python(), "-m", "venv", "--without-pip", directory], check=True)
    pip = [sys.executable, "-m", "pip", "--python", directory / "bin" / "python"]
    subprocess.run([*pip, "install", "--quiet", "--no-compile", "harbor"], check=True)


def _newer_python():
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    candidates = [
        sys.executable,
        *filter(None, map(shutil.which, ("python3.12", "python3.13"))),
        *sorted(pyenv.glob("versions/3.1[23]*/bin/python")),
    ]
    check = ["-c", "import sys; sys.exit(sys.version_info < (3, 12))"]
    found = (
        p for p in candidates if not subprocess.run([p, *check], capture_output=True).returncode
    )
    need(python := next(found, None), "Python 3.12")
    return python
