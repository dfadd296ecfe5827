"""What is sent to a model, what comes back, and the protocol of whatever carries them."""

import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import msgspec

from backtrail.events.traits import Traits
from backtrail.events.values import Call, Tokens

Message = dict[str, Any]


class Request(msgspec.Struct, frozen=True, kw_only=True):
    """Messages and tools in OpenAI's chat form. The other fields are not part of the hash."""

    messages: list[Message]
    tools: list[dict[str, Any]] = []
    max_output: int | None = None
    step: int = 0
    after_empty_reply: bool = False
    image_tokens: int = Traits().image_tokens


class Response(msgspec.Struct, frozen=True, kw_only=True):
    """`tokens` and `cost` are the provider's own figures, where it gave them."""

    text: str = ""
    reasoning: str = ""
    calls: tuple[Call, ...] = ()
    carry: dict[str, Any] = {}
    cut_off: bool = False
    tokens: Tokens | None = None
    cost: float | None = None
    id: str = ""


class Wire(Protocol):
    async def send(self, request: Request, on_text: Callable[[str], None]) -> Response:
        """Make exactly one call, handing on text as it streams. Raises only ModelError."""

    async def ready(self) -> None:
        """Wait for any slow start-up, so that a call's latency is the call's alone."""

    async def aclose(self) -> None: ...


class Fingerprint(msgspec.Struct, frozen=True):
    """`size` bounds the prompt's tokens: one for each byte, and a fixed figure for each image."""

    hash: str
    size: int


def fingerprint(request: Request) -> Fingerprint:
    encoded = msgspec.json.encode({"messages": request.messages, "tools": request.tools})
    images = sum(
        request.image_tokens - len(part["image_url"]["url"])
        for message in request.messages
        if isinstance(message.get("content"), list)
        for part in message["content"]
        if part["type"] == "image_url"
    )
    return Fingerprint(hashlib.sha256(encoded).hexdigest(), len(encoded) + images)
