"""Small datasets, and an endpoint whose scripted replies depend on the task and not on arrival."""

import json
import re
import threading

from backtrail.events.reader import read_events
from tests.support.endpoint import bash, finish


def write_tasks(path, *rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def task(name, **fields):
    """It is solved by writing its own name into a file."""
    return {
        "id": name,
        "instruction": f"This is task <{name}>.",
        "check": f'[ "$(cat answer)" = {name} ]',
        "solution": f"echo {name} >>answer",
        **fields,
    }


def numbered(directory, count, **fields):
    return write_tasks(directory / "tasks.jsonl", *(task(f"t{n}", **fields) for n in range(count)))


def position(request):
    """The task's name, and how many replies it has had."""
    asked = next(m["content"] for m in request["messages"] if m["role"] == "user")
    name = re.search(r"task <(.*?)>", str(asked))[1]
    return name, sum(message["role"] == "assistant" for message in request["messages"])


def solving(name, step):
    return [bash(f"echo {name} >>answer"), bash("cat answer"), finish()][step]


class Scripted:
    """Answers with `reply(name, step)`. `calls` lists what was asked, in order."""

    def __init__(self, endpoint, reply=solving):
        self.reply, self.calls = reply, []
        self.release = threading.Event()
        self.settings = endpoint.settings | {"wire": "direct", "sandbox": "local"}
        self.flags = [*endpoint.flags, "--wire", "direct", "--sandbox", "local"]
        endpoint.answer = self._answer
        endpoint.socket.listen(256)

    def _answer(self, request):
        self.calls.append(where := position(request))
        return self.reply(*where)


def outcomes(report):
    return {result.task: result.outcome for result in report.results}


def logged(run_dir, kind):
    return [event for event in read_events(run_dir) if event.kind == kind]
