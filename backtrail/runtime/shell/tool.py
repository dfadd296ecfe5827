"""One persistent shell, over a stream that is held open."""

import secrets
import shlex

import anyio
import msgspec

from backtrail.events.kinds import Action
from backtrail.runtime.sandbox import Process
from backtrail.runtime.toolset import Site
from backtrail.tools.outcome import Outcome, note
from backtrail.tools.shell import BASH, Bash
from backtrail.tools.spec import Tool

_BEST_SHELL = ["/bin/sh", "-c", "command -v bash >/dev/null && exec bash; exec sh"]


class Shell:
    def __init__(self, site: Site) -> None:
        self._sandbox = site.sandbox
        self._process: Process | None = None

    async def start(self) -> list[Tool]:
        return [BASH]

    async def execute(self, action: Action) -> Outcome:
        call = msgspec.convert(action.arguments, Bash)
        output = bytearray()
        try:
            with anyio.fail_after(call.timeout):
                code = await self.exchange(call.command, output)
        except TimeoutError:
            await self.aclose()
            notes = (note("shell.timed_out", seconds=call.timeout), note("shell.restarted"))
            return Outcome(output=output.decode(errors="replace"), status="error", notes=notes)
        ending = note("shell.restarted") if code is None else note("shell.exited", code=code)
        return Outcome(output=output.decode(errors="replace"), exit_code=code, notes=(ending,))

    async def exchange(self, command: str, output: bytearray) -> int | None:
        """Collect the command's output, and return its status, or None if the shell ended."""
        process = self._process = self._process or await self._sandbox.spawn(_BEST_SHELL)
        marker = secrets.token_hex(16)
        script = f"eval {shlex.quote(command)} </dev/null 2>&1; printf '{marker}%03d' $?\n"
        await process.send(script.encode(errors="surrogateescape"))
        while (end := output.find(marker.encode())) < 0 or len(output) < end + len(marker) + 3:
            if not (piece := await process.receive()):
                await self.aclose()
                return None
            output += piece
        code = int(output[end + len(marker) :][:3])
        del output[end:]
        return code

    async def aclose(self) -> None:
        if self._process:
            await self._process.aclose()
            self._process = None
