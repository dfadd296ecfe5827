"""Carries out the sandboxed tools' actions."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import anyio

from backtrail.events.cleaning import Masker
from backtrail.events.kinds import Action, Event, SandboxStarted
from backtrail.events.settings.sandbox import SandboxSettings
from backtrail.runtime.backends import start_sandbox
from backtrail.runtime.files.tool import FileTools
from backtrail.runtime.shell.tool import Shell
from backtrail.runtime.toolset import Site, Toolset
from backtrail.tools.outcome import Outcome
from backtrail.tools.spec import Tool


class Runtime:
    """`tools` are the tools that this sandbox can carry out."""

    def __init__(self, site: Site, started: SandboxStarted) -> None:
        self.started = started
        self.tools: list[Tool] = []
        self._toolsets: list[Toolset] = [Shell(site), FileTools(site)]
        self._by_tool: dict[str, Toolset] = {}

    async def start(self) -> None:
        for toolset in self._toolsets:
            tools = await toolset.start()
            self.tools += tools
            self._by_tool |= {tool.name: toolset for tool in tools}

    async def execute(self, action: Action) -> Outcome:
        return await self._by_tool[action.tool].execute(action)

    async def aclose(self) -> None:
        for toolset in self._toolsets:
            await toolset.aclose()


@asynccontextmanager
async def open_runtime(
    settings: SandboxSettings,
    run_dir: Path,
    *,
    masker: Masker | None = None,
    progress: Callable[[str], None] = lambda _: None,
    earlier: Sequence[Event] = (),
) -> AsyncIterator[Runtime]:
    """Start a sandbox from resolved settings. `earlier` is the run's log so far."""
    sandbox, started = await start_sandbox(settings, run_dir, progress)
    runtime = Runtime(Site(sandbox, settings, run_dir, masker or Masker(), earlier), started)
    try:
        await runtime.start()
        yield runtime
    finally:
        with anyio.CancelScope(shield=True):
            await runtime.aclose()
            await sandbox.aclose()
