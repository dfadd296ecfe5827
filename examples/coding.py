"""The two presets in Docker, with a skill and a prompt variant. The replies are scripted."""

import tempfile
from pathlib import Path

from backtrail import ScriptedModel, call, coding_agent, read_only_agent

with tempfile.TemporaryDirectory() as workspace:
    Path(workspace, "AGENTS.md").write_text("Greetings go in hello.txt.")

    script = [call("execute_bash", command="echo hi > hello.txt"), call("finish", message="Done.")]
    coder = coding_agent(ScriptedModel(script), workspace=workspace, prompt_style="opinionated")
    print(coder.run("Add a greeting. Then /code-review it.").text)

    script = [call("grep", pattern="hi"), "It is in hello.txt."]
    reader = read_only_agent(ScriptedModel(script), workspace=workspace)
    print(reader.run("Where is the greeting?").text)
