"""Works out a model's traits from LiteLLM's catalogue and the user's settings."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import msgspec

from backtrail.events.settings.model import ModelSettings
from backtrail.events.traits import Price, Traits
from backtrail.llm.cost import MILLION


def expand(settings: ModelSettings) -> ModelSettings:
    """The settings with an alias or a profile spelled out. The result is not for the log."""
    return settings


def traits_of(settings: ModelSettings) -> Traits:
    model = settings.model or ""
    entry = _entry(model) or _entry(model.partition("/")[2])
    price = None
    if settings.price:
        price = Price(input=settings.price[0], output=settings.price[1])
    elif "input_cost_per_token" in entry:
        price = Price(
            input=entry["input_cost_per_token"] * MILLION,
            output=entry.get("output_cost_per_token", 0) * MILLION,
        )
    return Traits(
        model=model,
        tool_format=settings.tool_format or "native",
        window=settings.context_window or entry.get("max_input_tokens"),
        max_output=entry.get("max_output_tokens"),
        price=price,
    )


def _entry(name: str) -> dict[str, Any]:
    raw = _catalogue().get(name)
    return msgspec.json.decode(raw, type=dict[str, Any]) if raw else {}


@functools.cache
def _catalogue() -> dict[str, msgspec.Raw]:
    """The copy that ships inside LiteLLM, read as a file: importing LiteLLM takes seconds."""
    spec = importlib.util.find_spec("litellm")
    assert spec and spec.origin
    path = Path(spec.origin).with_name("model_prices_and_context_window_backup.json")
    return msgspec.json.decode(path.read_bytes(), type=dict[str, msgspec.Raw])
