"""Imports LiteLLM: quickly, quietly, and without letting it fetch or load anything."""

import functools
import gc
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

import anyio

T = TypeVar("T")

_ENVIRONMENT = {
    "LITELLM_MODE": "PRODUCTION",  # Any .env file that it finds would be loaded otherwise.
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "LITELLM_LOCAL_AUTOROUTER_PRESETS": "True",
    "LITELLM_LOCAL_BLOG_POSTS": "True",
    "LITELLM_LOCAL_POLICY_TEMPLATES": "True",
    # Its own HTTP code in place of OpenAI's SDK, which walks every message against its types.
    "EXPERIMENTAL_OPENAI_BASE_LLM_HTTP_HANDLER": "True",
}


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    # A limiter of its own: runs that wait for an import must not use up the shared threads.
    return await anyio.to_thread.run_sync(
        function, *arguments, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1)
    )


@functools.cache
def load() -> Any:
    """The module. This blocks for seconds the first time."""
    os.environ.update(_ENVIRONMENT)
    # The import makes a million objects that all live on: collecting only walks them again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        import litellm

        gc.freeze()
    finally:
        if collecting:
            gc.enable()
    litellm.suppress_debug_info = True
    litellm.telemetry = False
    litellm.disable_hf_tokenizer_download = True
    if "LITELLM_LOG" not in os.environ:
        logging.getLogger("LiteLLM").setLevel(logging.CRITICAL)
    return litellm
