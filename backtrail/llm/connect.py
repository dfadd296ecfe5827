"""From settings to a wire, with the checks that can be made before any call."""

import os

from backtrail.events.errors import SetupError, UsageError
from backtrail.events.settings.model import ModelSettings
from backtrail.events.traits import Traits
from backtrail.llm.litellm_wire import LiteLLMWire
from backtrail.llm.wire import Wire

_KEY_VARIABLES = {
    "anthropic": "ANTHROPIC_API_KEY",
    "openai": "OPENAI_API_KEY",
    "gemini": "GEMINI_API_KEY",
}


def connect(settings: ModelSettings, traits: Traits) -> Wire:
    """Returns at once; any slow import goes on in the background."""
    if not settings.model:
        raise UsageError("Name a model with --model, such as: --model anthropic/claude-sonnet-4-5")
    variable = settings.api_key_env or _KEY_VARIABLES.get(traits.model.partition("/")[0])
    key = os.environ.get(variable) if variable else None
    if variable and not key and (settings.api_key_env or not settings.base_url):
        raise SetupError(f"There is no key for {traits.model}. Set {variable}.")
    return LiteLLMWire(settings, traits, key or ("none" if settings.base_url else None))


def key_variables() -> dict[str, str]:
    """The variable that holds each provider's key, by provider."""
    return dict(_KEY_VARIABLES)


def provider_keys(settings: ModelSettings) -> dict[str, str]:
    """Every key in the environment, by variable, so that none reaches a log or a sandbox."""
    return {
        name: value
        for name, value in os.environ.items()
        # A shorter value is a placeholder such as "none", and masking it would damage plain text.
        if (name.endswith("_API_KEY") or name == settings.api_key_env) and len(value) >= 8
    }
