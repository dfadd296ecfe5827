"""What a model can do and what it costs. It is logged, since requests depend on it."""

from backtrail.events.settings.model import ToolFormat
from backtrail.events.values import Value


class Price(Value, frozen=True, kw_only=True):
    """Dollars per million tokens. A cache price that is not given is the input price."""

    input: float
    output: float
    cache_read: float | None = None
    cache_write: float | None = None


class Traits(Value, frozen=True, kw_only=True):
    model: str = ""
    tool_format: ToolFormat = "native"
    vision: bool = False
    caching: bool = False
    window: int | None = None
    max_output: int | None = None
    price: Price | None = None
