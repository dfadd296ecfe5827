"""Which model is called, and how."""

from typing import Annotated, Literal

from msgspec import Meta

from backtrail.events.settings.base import Group, about

Dollars = Annotated[float, Meta(ge=0, le=1e12)]
Count = Annotated[int, Meta(ge=1)]
Seconds = Annotated[float, Meta(gt=0, le=1e9)]
ToolFormat = Literal["native", "xml", "json"]


class ModelSettings(Group, frozen=True, kw_only=True):
    model: Annotated[str | None, about("The model, as provider/name.", "NAME")] = None
    base_url: Annotated[str | None, about("The address of the model's endpoint.", "URL")] = None
    api_key_env: Annotated[str | None, about("The variable that holds the key.", "NAME")] = None
    tool_format: Annotated[
        ToolFormat | None, about("How the model calls tools; by default, natively if it can.")
    ] = None
    max_output: Annotated[Count, about("The most tokens that one reply may take.", "N")] = 16_384
    price: Annotated[
        tuple[Dollars, Dollars] | None, about("Dollars per million tokens.", "IN,OUT")
    ] = None
    context_window: Annotated[Count | None, about("The model's window, in tokens.", "N")] = None
    call_timeout: Annotated[Seconds, about("The longest that one call may take.", "SECONDS")] = 600
    retry_max_wait: Annotated[Seconds, about("The longest wait before a retry.", "SECONDS")] = 60
    retry_max_total: Annotated[
        Annotated[float, Meta(ge=0)], about("The longest that one call is retried.", "SECONDS")
    ] = 600
