"""`demo`."""

from pathlib import Path
from typing import Any

import click

from backtrail.agent import demo
from backtrail.agent.agent import Agent
from backtrail.cli.driving import drive
from backtrail.cli.flags import config_flag, given, json_flag, quiet_flag, setting_flags
from backtrail.cli.output import Terminal
from backtrail.events.store import new_run_dir


@click.command("demo")
@setting_flags(without=("workspace",))
@config_flag
@json_flag
@quiet_flag
def demo_command(config: Path | None, as_json: bool, quiet: bool, **flags: Any) -> int:
    """Fix a bug in a small bundled project. The replies are scripted, unless you give --model."""
    settings = {"model": demo.MODEL} | given(flags)
    if settings["model"] == demo.MODEL:
        Terminal(stderr=True).print(
            "The model's replies in this demo are scripted. The sandbox, the commands and the log "
            "are real. Add --model to run it live."
        )
    run_dir = new_run_dir()
    agent = Agent(config=config, workspace=demo.copy_project(run_dir / "workspace"), **settings)
    return drive(
        lambda subscribers: agent.aconversation(
            demo.TASK, run_dir=run_dir, subscribers=subscribers
        ),
        None,
        as_json=as_json,
        quiet=quiet,
    )
