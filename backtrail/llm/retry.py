"""The one retry layer. Every wire makes exactly one attempt."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import anyio
import tenacity

from backtrail.events.settings.model import ModelSettings
from backtrail.llm.errors import ModelError

T = TypeVar("T")


async def with_retries(
    attempt: Callable[[], Awaitable[T]],
    settings: ModelSettings,
    on_wait: Callable[[ModelError, float], None],
) -> T:
    """Try until it works, or raise the last ModelError. `on_wait` hears of each wait before it."""

    def announce(state: tenacity.RetryCallState) -> None:
        assert state.outcome
        error = state.outcome.exception()
        assert isinstance(error, ModelError)
        on_wait(error, state.upcoming_sleep)

    retrying = tenacity.AsyncRetrying(
        retry=tenacity.retry_if_exception(lambda e: isinstance(e, ModelError) and e.transient),
        wait=tenacity.wait_exponential_jitter(max=settings.retry_max_wait),
        stop=tenacity.stop_before_delay(settings.retry_max_total),
        before_sleep=announce,
        sleep=anyio.sleep,
        reraise=True,
    )
    return await retrying(attempt)
