"""Views and edits files through a shell of its own, so every path is resolved in the sandbox."""

import shlex

import msgspec

from backtrail.events.kinds import Action
from backtrail.runtime.files.helper import Helper
from backtrail.runtime.toolset import Site
from backtrail.tools.files import EDITOR, Edit
from backtrail.tools.outcome import Outcome, failure, note
from backtrail.tools.spec import Tool


class FileTools:
    def __init__(self, site: Site) -> None:
        self._shell = Helper(site)

    async def start(self) -> list[Tool]:
        return [EDITOR]

    async def execute(self, action: Action) -> Outcome:
        return await edit(self._shell, msgspec.convert(action.arguments, Edit))

    async def aclose(self) -> None:
        await self._shell.aclose()


async def edit(shell: Helper, call: Edit) -> Outcome:
    path = shlex.quote(call.path)
    if call.command == "create":
        if call.file_text is None:
            return failure("editor.missing", name="file_text")
        return await _write(shell, call.path, call.file_text)

    data = bytearray()
    if await shell.exchange(f"if [ -d {path} ]; then ls -A {path}; else cat {path}; fi", data):
        return failure("editor.failed", problem=data.decode(errors="replace"))
    text = data.decode(errors="surrogateescape")
    lines = text.splitlines(keepends=True)
    if call.command == "view":
        first, last = call.view_range or (1, -1)
        numbered = list(enumerate(lines, 1))[first - 1 : None if last < 0 else last]
        return Outcome(output="".join(f"{number:6}\t{line}" for number, line in numbered))
    if call.command == "insert":
        if call.insert_line is None:
            return failure("editor.missing", name="insert_line")
        lines.insert(call.insert_line, (call.new_str or "").removesuffix("\n") + "\n")
        return await _write(shell, call.path, "".join(lines))
    if not call.old_str:
        return failure("editor.missing", name="old_str")
    if (count := text.count(call.old_str)) != 1:
        return failure("editor.not_unique", count=count)
    return await _write(shell, call.path, text.replace(call.old_str, call.new_str or ""))


async def _write(shell: Helper, path: str, text: str) -> Outcome:
    said = bytearray()
    if await shell.exchange(f"printf %s {shlex.quote(text)} >{shlex.quote(path)}", said):
        return failure("editor.failed", problem=said.decode(errors="replace"))
    return Outcome(notes=(note("editor.done", path=path),))
