"""The kinds of failure of a model call, which decide what happens next."""

import re
from typing import Literal

from backtrail.events.errors import BacktrailError

ErrorKind = Literal[
    "rate_limit", "server", "connection", "timeout", "empty",  # tried again
    "overflow",  # tried again with less
    "auth", "quota", "unknown_model", "bad_request",  # the run stops
]  # fmt: skip

_TRANSIENT = frozenset({"rate_limit", "server", "connection", "timeout", "empty"})
_OVERFLOW = re.compile(r"context.(length|window|size)|prompt is too long", re.IGNORECASE)
_BY_STATUS: dict[int, ErrorKind] = {
    401: "auth",
    402: "quota",
    403: "auth",
    404: "unknown_model",
    408: "timeout",
    413: "overflow",
    429: "rate_limit",
}


class ModelError(BacktrailError):
    """`charged`: the provider may have billed it. `window`: the size that an overflow named."""

    def __init__(
        self,
        kind: ErrorKind,
        message: str,
        *,
        retry_after: float | None = None,
        charged: bool = False,
        window: int | None = None,
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.retry_after = retry_after
        self.charged = charged
        self.window = window

    @property
    def transient(self) -> bool:
        return self.kind in _TRANSIENT


def classify(status: int | None, message: str) -> ModelError:
    if _OVERFLOW.search(message):
        return ModelError("overflow", message)
    if status is None:
        return ModelError("connection", message)
    return ModelError(_BY_STATUS.get(status, "server" if status >= 500 else "bad_request"), message)
