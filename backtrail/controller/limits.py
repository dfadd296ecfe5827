"""The limits on steps, time, cost and tokens."""

import math

from backtrail.controller.moves import Stop
from backtrail.controller.state import State


def time_left(state: State) -> float:
    limit = state.settings.limits.max_time
    return math.inf if limit is None else limit - state.clock.seconds


def out_of_time(state: State) -> Stop:
    limit = state.settings.limits.max_time
    return Stop("limit", f"The time limit of {limit:g} s was reached. Raise --max-time to go on.")


def check_limits(state: State) -> Stop | None:
    limits, spend = state.settings.limits, state.spend.settled()
    if state.steps >= limits.max_steps:
        return Stop(
            "limit",
            f"The limit of {limits.max_steps} steps was reached. Raise --max-steps to go on.",
        )
    if limits.max_cost is not None and spend.dollars >= limits.max_cost:
        return Stop("limit", "The cost limit was reached. Raise --max-cost to go on.")
    if limits.max_tokens is not None and spend.tokens >= limits.max_tokens:
        return Stop("limit", "The token limit was reached. Raise --max-tokens to go on.")
    return None
