"""The limits on steps and time. Those on cost and tokens are the budget's."""

import math

from backtrail.controller.moves import Stop
from backtrail.controller.state import State


def time_left(state: State) -> float:
    limit = state.settings.limits.max_time
    return math.inf if limit is None else limit - state.clock.seconds


def out_of_time(state: State) -> Stop:
    limit = state.settings.limits.max_time
    return Stop("limit", f"The time limit of {limit:g} s was reached. Raise --max-time to go on.")


def check_steps(state: State) -> Stop | None:
    limit = state.settings.limits.max_steps
    if state.steps + state.delegated_steps < limit:
        return None
    return Stop("limit", f"The step limit of {limit} was reached. Raise --max-steps to go on.")


def calls_left(state: State) -> float:
    limit = state.settings.limits.max_tool_calls
    return math.inf if limit is None else limit - state.tool_calls


def out_of_calls(state: State) -> Stop:
    limit = state.settings.limits.max_tool_calls
    return Stop(
        "limit", f"The limit of {limit} tool calls was reached. Raise --max-tool-calls to go on."
    )
