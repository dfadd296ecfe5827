"""The shell tool's arguments."""

from typing import Annotated

import msgspec
from msgspec import Meta

from backtrail.tools.spec import typed_tool


class Bash(msgspec.Struct, frozen=True, kw_only=True):
    command: Annotated[str, Meta(description="The command. It may have several lines.")]
    timeout: Annotated[float, Meta(gt=0, description="Seconds to wait for it.")] = 120


BASH = typed_tool("execute_bash", Bash, acts=True)
