"""A shell of the file tools' own, held open."""

import secrets
import shlex

from backtrail.runtime.sandbox import Process
from backtrail.runtime.toolset import Site


class Helper:
    def __init__(self, site: Site) -> None:
        self._sandbox = site.sandbox
        self._process: Process | None = None

    async def exchange(self, command: str, output: bytearray) -> int | None:
        """Collect the command's output, and return its status, or None if the shell ended."""
        process = self._process = self._process or await self._sandbox.spawn(["/bin/sh"])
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
