"""Backtrail: an event-sourced runtime for coding agents.

The names in `__all__` are the public API. Every module below this one is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from backtrail.agent.agent import Agent
    from backtrail.agent.result import Result
    from backtrail.llm.scripted import ScriptedModel, call

__all__ = ["Agent", "Result", "ScriptedModel", "call"]

# Each name loads on first use, so that a command pays only for the parts that it needs.
_HOMES = {
    "agent.agent": ("Agent",),
    "agent.result": ("Result",),
    "llm.scripted": ("ScriptedModel", "call"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
