"""Which of a stranger's settings are taken over. All others, and any added later, are defaults."""

import re
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from backtrail.agent.config import OPTIONS, flatten
from backtrail.events.errors import UsageError
from backtrail.events.settings import Settings
from backtrail.runtime.sandboxes.mounts import inner_path

# Each of these has one fixed address. Some other providers take a host from the model's name.
_PROVIDERS = "anthropic|openai|gemini|deepseek|groq|mistral|xai|openrouter|scripted"
_WORD = r"[A-Za-z0-9][\w.-]{0,99}"
_MODEL = re.compile(rf"{_WORD}|(?:{_PROVIDERS})(?:/{_WORD}){{1,2}}(?::\w{{1,20}})?", re.ASCII)


def _always(_: Any) -> bool:
    return True


def _is_workdir(path: str) -> bool:
    try:
        return inner_path(path, "") == path and bool(re.fullmatch(r"[\w./+@ -]{1,1000}", path))
    except UsageError:
        return False


_ALLOWED: dict[str, Callable[[Any], bool]] = {
    "model": lambda name: bool(_MODEL.fullmatch(name)),
    "workdir": _is_workdir,
    **dict.fromkeys(("read_only", "confirm", "one_call_per_reply", "interactive"), _always),
    **dict.fromkeys(("tool_format", "temperature", "top_p", "reasoning_effort"), _always),
    **dict.fromkeys(("max_cost", "max_tokens", "max_tool_calls", "max_time"), _always),
    **dict.fromkeys(("condenser", "condense_after", "keep_first"), _always),
    **dict.fromkeys(("instructions", "prompt_style", "context_window"), _always),
}


def admitted(theirs: Settings, *, steps: int) -> Settings:
    """What is safe to keep of `theirs`, for a run of so many steps."""
    ours = Settings()
    for name, value in flatten(theirs).items():
        if value is not None and name in _ALLOWED and _ALLOWED[name](value):
            group = OPTIONS[name].group
            ours = replace(ours, **{group: replace(getattr(ours, group), **{name: value})})
    return replace(ours, limits=replace(ours.limits, max_steps=steps + ours.limits.max_steps))
