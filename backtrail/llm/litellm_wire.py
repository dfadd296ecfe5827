"""Calls a model through LiteLLM."""

import functools
import os
from collections.abc import Callable
from typing import Any

import anyio

from backtrail.events.settings.model import ModelSettings
from backtrail.events.traits import Traits
from backtrail.events.values import Call, Tokens
from backtrail.llm.errors import ModelError, classify
from backtrail.llm.wire import Request, Response


@functools.cache
def load() -> Any:
    # Left alone, the import downloads a price list and reads any .env file that it finds.
    os.environ["LITELLM_LOCAL_MODEL_COST_MAP"] = "True"
    os.environ["LITELLM_MODE"] = "PRODUCTION"
    import litellm

    litellm.suppress_debug_info = True
    litellm.telemetry = False
    return litellm


class LiteLLMWire:
    def __init__(self, settings: ModelSettings, traits: Traits, key: str | None) -> None:
        self._settings, self._traits, self._key = settings, traits, key

    async def ready(self) -> None:
        await anyio.to_thread.run_sync(load, abandon_on_cancel=True)

    async def send(self, request: Request, on_text: Callable[[str], None]) -> Response:
        chunks = []
        try:
            with anyio.fail_after(self._settings.call_timeout):
                async for chunk in await load().acompletion(
                    model=self._traits.model,
                    messages=request.messages,
                    tools=request.tools or None,
                    max_tokens=request.max_output,
                    api_base=self._settings.base_url,
                    api_key=self._key,
                    stream=True,
                    stream_options={"include_usage": True},
                    max_retries=0,
                ):
                    chunks.append(chunk)
                    if chunk.choices and chunk.choices[0].delta.content:
                        on_text(chunk.choices[0].delta.content)
            return _response(load().stream_chunk_builder(chunks))
        except TimeoutError:
            raise ModelError("timeout", "The call took too long.", charged=True) from None
        except Exception as error:
            raise classify(getattr(error, "status_code", None), str(error)) from error

    async def aclose(self) -> None:
        await load().close_litellm_async_clients()


def _response(whole: Any) -> Response:
    choice, usage = whole.choices[0], whole.usage
    return Response(
        text=choice.message.content or "",
        calls=tuple(
            Call(id=call.id, name=call.function.name, arguments=call.function.arguments)
            for call in choice.message.tool_calls or ()
        ),
        cut_off=choice.finish_reason == "length",
        tokens=Tokens(input=usage.prompt_tokens, output=usage.completion_tokens),
        id=whole.id,
    )
