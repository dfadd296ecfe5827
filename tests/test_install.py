"""What a new user gets: the package alone, installed outside the checkout, with no extras."""

import os
import subprocess
import sys
import zipfile

import pytest

from tests.support.endpoint import bash, finish
from tests.support.needs import ROOT, install


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("dist")
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        directory,
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    return next(directory.glob("*.whl"))


def test_the_wheel_holds_every_file_of_the_package(wheel):
    files = (p for p in (ROOT / "backtrail").rglob("*") if p.is_file() and p.suffix != ".pyc")
    assert {str(path.relative_to(ROOT)) for path in files} <= set(zipfile.ZipFile(wheel).namelist())


@pytest.mark.slow
@pytest.mark.parametrize(("version", "source"), [("3.11", "git"), ("3.13", "wheel")])
def test_the_first_five_minutes(version, source, wheel, tmp_path, endpoint, docker_daemon):
    python = install(
        tmp_path / "venv", version, wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    )
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def backtrail(*arguments, status=0):
        command = [python.with_name("backtrail"), *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done.stdout + done.stderr

    assert "Finished" in backtrail("demo")
    assert "agrees" in backtrail("replay", "last")
    backtrail("export", "last", "--format", "html", "-o", "run.html")
    assert "split.sh" in (tmp_path / "run.html").read_text()
    assert "backtrail[acp]" in backtrail("acp", status=2)

    (tmp_path / "project").mkdir()
    endpoint.replies = [bash("touch made"), finish()]
    backtrail("run", "Make a file.", "--workspace", "project", *endpoint.flags)
    assert (tmp_path / "project" / "made").exists()
