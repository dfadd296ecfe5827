"""Replay a run in Docker, then fork it from before its mistake. The replies are scripted."""

import tempfile
from pathlib import Path

from backtrail import ScriptedModel, call, coding_agent, fork_run, replay_run

write = call("execute_bash", command="echo precious > notes.txt")
mistake = call("execute_bash", command="rm notes.txt")

with tempfile.TemporaryDirectory() as workspace:
    agent = coding_agent(ScriptedModel([write, mistake, call("finish")]), workspace=workspace)
    result = agent.run("Take notes.")

print("the replay agrees:", replay_run(result.run_id).same)

fork = fork_run(result.run_id, step=1)
with coding_agent(ScriptedModel([write, call("finish")])).reopen(fork.id) as conversation:
    conversation.send("Keep the notes.")
print(Path(fork.workspace, "notes.txt").read_text())
