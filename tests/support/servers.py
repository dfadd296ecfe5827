"""Runs of a scripted model with MCP servers."""

import json
import sys
from pathlib import Path

from backtrail import Agent, ScriptedModel

SDK_SERVER = str(Path(__file__).with_name("mcp_server.py"))
PLAIN_SERVER = str(Path(__file__).with_name("plain_server.py"))


def plain(*arguments, **env):
    return {"command": sys.executable, "args": ["-S", PLAIN_SERVER, *arguments], "env": env}


def write_servers(path, **servers):
    path.write_text(json.dumps({"mcpServers": servers}, default=str))
    return path


class Played:
    """A run that makes `calls`, one a step. `said` is the progress that its user was shown."""

    def __init__(self, *calls, **settings):
        updates = []
        self.model = ScriptedModel([*calls, "Done."])
        settings = {"mcp_start_timeout": 120} | settings
        self.result = Agent(self.model, **settings).run("Go.", on_event=updates.append)
        self.said = [update.text for update in updates if update.kind == "progress"]
        self.results = of_kind(self.result.events, "observation")
        self.tools = {t.name: t for t in of_kind(self.result.events, "briefing")[-1].tools}
        assert self.result.status == "finished"


def of_kind(events, kind):
    return [event for event in events if event.kind == kind]


def all_written(directory):
    return b"".join(path.read_bytes() for path in Path(directory).rglob("*") if path.is_file())
