"""What a call cost, and the most that one can cost."""

from backtrail.events.settings.model import ModelSettings
from backtrail.events.traits import Price, Traits
from backtrail.events.values import Tokens

MILLION = 1_000_000


def cost_of(
    tokens: Tokens, reported: float | None, settings: ModelSettings, traits: Traits
) -> float | None:
    """The user's price, else the provider's figure, else the catalogue's price, else unknown."""
    if settings.price is None and reported is not None:
        return reported
    if (price := traits.price) is None:
        return None
    fresh = max(0, tokens.input - tokens.cache_read - tokens.cache_write)
    return (
        fresh * price.input
        + tokens.cache_read * (price.input if price.cache_read is None else price.cache_read)
        + tokens.cache_write * (price.input if price.cache_write is None else price.cache_write)
        + tokens.output * price.output
    ) / MILLION


def worst_rates(price: Price, prompt_tokens: int) -> tuple[float, float]:
    """The most that one token of input and one of output can cost, for a prompt of that size."""
    highest = max(price.input, price.cache_read or 0, price.cache_write or 0)
    return highest / MILLION, price.output / MILLION
