"""What the loop can do next."""

import msgspec

from backtrail.events.kinds import Action
from backtrail.events.values import ResultStatus, Status
from backtrail.tools.outcome import Note


class Ask(msgspec.Struct, frozen=True):
    """Call the model."""


class Perform(msgspec.Struct, frozen=True):
    """Carry out a call of the open turn."""

    index: int


class Decline(msgspec.Struct, frozen=True):
    """Answer a call of the open turn without carrying it out."""

    index: int
    status: ResultStatus
    why: Note


class Abandon(msgspec.Struct, frozen=True):
    """Answer an action that started and never ended."""

    action: Action


class Advise(msgspec.Struct, frozen=True):
    """Say something to the model."""

    topic: str
    note: Note


class Stop(msgspec.Struct, frozen=True):
    status: Status
    reason: str = ""


Move = Ask | Perform | Decline | Abandon | Advise | Stop
