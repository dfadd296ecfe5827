"""The little that a back end must offer. The shell and the editor are written above it."""

from collections.abc import Sequence
from typing import Protocol

from backtrail.events.errors import BacktrailError


class SandboxLostError(BacktrailError):
    """The sandbox is gone. `started` says that the action in hand may have begun to run."""

    def __init__(self, message: str, *, started: bool = False) -> None:
        super().__init__(message)
        self.started = started


class Process(Protocol):
    async def send(self, data: bytes) -> None: ...

    async def receive(self) -> bytes:
        """The next piece of output, or nothing at its end."""

    async def aclose(self) -> None: ...


class Sandbox(Protocol):
    async def spawn(self, argv: Sequence[str]) -> Process: ...

    async def aclose(self) -> None: ...
