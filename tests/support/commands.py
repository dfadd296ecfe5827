"""Runs the command line: in this process, which imports LiteLLM only once, or as a child."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass

from backtrail.cli.main import invoke


@dataclass
class Done:
    status: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out)

    def lines(self):
        return [json.loads(line) for line in self.out.split("\n") if line]


class Backtrail:
    def __init__(self, capfd):
        self._capfd = capfd
        self._children = []

    def __call__(self, *arguments):
        self._capfd.readouterr()
        status = invoke([str(argument) for argument in arguments])
        return Done(status, *self._capfd.readouterr())

    def spawn(self, *arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        command = [sys.executable, "-m", "backtrail", *map(str, arguments)]
        self._children.append(subprocess.Popen(command, **options))
        return self._children[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for child in self._children:
            with child:
                child.kill()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return value


def containers_of(run_dir):
    listing = ["docker", "ps", "--all", "--quiet", "--filter", f"label=backtrail.run={run_dir}"]
    return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()
