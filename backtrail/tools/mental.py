"""The built-in tools that touch nothing: their whole effect is to be in the log."""

from typing import Annotated

import msgspec
from msgspec import Meta

from backtrail.events.kinds import Action
from backtrail.tools.outcome import Outcome, note
from backtrail.tools.spec import typed_tool


class Think(msgspec.Struct, frozen=True):
    thought: str


class Finish(msgspec.Struct, frozen=True):
    message: Annotated[str, Meta(description="Your answer to the user.")] = ""


async def _acknowledge(action: Action) -> Outcome:
    return Outcome(notes=(note(f"control.{action.tool}"),))


THINK = typed_tool("think", Think, handler=_acknowledge)
FINISH = typed_tool("finish", Finish, handler=_acknowledge)
