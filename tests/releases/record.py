"""Stores a run made by this version, which every later one must open, verify, resume and fork.

Usage: python -m tests.releases.record NAME. Record one whenever the format gains something, and
never change one that is released. The replies are scripted.
"""

import base64
import os
import shutil
import sys
from pathlib import Path

from backtrail import coding_agent
from backtrail.agent.demo import copy_project
from backtrail.llm.text_calls import write_call
from tests.support.endpoint import Endpoint, Fail, Say, bash, finish, use

PIXEL = base64.b64decode("R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7")
FIX = '    [ "$person" -le $((total % people)) ] && share=$((share + 1))\n'
PLACE = Path("/tmp/backtrail-release")  # The log records its workspace's path.

REPLIES = [
    Fail(503, "Busy."),
    bash("sh test.sh; seq 700", "First, the failure.", security_risk="LOW"),
    Say("Shall I go on?"),
    use("task_tracker", command="plan", task_list=[{"id": "1", "title": "Spread the cents"}]),
    Say(calls=[("execute_bash", '{"command": '), ("think", {"thought": "Ünïcode \u2028."})]),
    use("str_replace_editor", command="insert", path="split.sh", insert_line=9, new_str=FIX),
    bash("sh test.sh; seq 900", security_risk="LOW"),
    finish("Fixed."),
    Say(
        write_call("execute_bash", {"command": "echo noted > NOTES", "security_risk": "LOW"}, "xml")
    ),
]


def answer(request):
    is_summary = "handover note" in str(request["messages"][0])
    return Say("A scripted summary.") if is_summary else REPLIES.pop(0)


if __name__ == "__main__":
    os.environ["BACKTRAIL_HOME"] = str(PLACE / "home")
    with Endpoint() as endpoint:
        endpoint.answer = answer
        agent = coding_agent(
            **endpoint.settings,
            wire="direct",
            workspace=copy_project(PLACE / "workspace"),
            price=(3, 15),
            confirm=True,
            condenser="summary",
            condense_after=6,
            keep_first=0,
            max_steps=8,
            model_traits={"vision": True, "caching": True},
            personal_skills=False,
        )
        with agent.conversation() as conversation:
            conversation.send("Make `sh test.sh` pass. /fix-test", attach=[PIXEL])
            conversation.approve()
            conversation.configure(tool_format="xml")
            conversation.send("Now leave a note.")
    shutil.copytree(conversation.run_dir, Path(__file__).with_name(sys.argv[1]))
    shutil.rmtree(PLACE)
