"""Everything that the controller knows, as a pure fold over the log."""

import functools
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from backtrail.controller.chain import Chain, extend, in_order
from backtrail.controller.clock import Clock, tick
from backtrail.events.kinds import (
    Action,
    Briefing,
    Configured,
    Event,
    Forked,
    ModelFailure,
    Notice,
    Observation,
    Reply,
    Resumed,
    Stopped,
    UserMessage,
)
from backtrail.events.settings import Settings
from backtrail.events.spend import Spend, account
from backtrail.events.traits import Traits
from backtrail.prompts.history import Item, Turn


class State(msgspec.Struct, frozen=True, kw_only=True):
    settings: Settings = Settings()
    traits: Traits = Traits()
    briefing: Briefing | None = None

    past: "Chain[Item]" = None  # what the model is shown, but for the open turn
    turn: Turn | None = None  # the reply that still has calls without results
    held: tuple[UserMessage | Notice, ...] = ()  # said in mid-turn, so shown after its results
    trail: "Chain[Item]" = None  # all since the user last spoke, for stuck detection

    steps: int = 0
    spend: Spend = Spend()
    clock: Clock = Clock()
    overflows: int = 0
    answer: str | None = None
    stopped: Stopped | None = None

    @property
    def history(self) -> list[Item]:
        return in_order(self.past)

    @property
    def latest(self) -> Item | None:
        return self.past[0] if self.past else None

    def offers(self, tool: str) -> bool:
        return self.briefing is not None and any(t.name == tool for t in self.briefing.tools)


def fold(events: Iterable[Event]) -> State:
    return functools.reduce(apply, events, State())


def apply(state: State, event: Event) -> State:
    state = replace(state, spend=account(state.spend, event), clock=tick(state.clock, event))
    match event:
        case Configured():
            return replace(state, settings=event.settings, traits=event.traits)
        case Briefing():
            return replace(state, briefing=event)
        case UserMessage():
            return _hear(replace(state, trail=None, answer=None, stopped=None), event)
        case Notice():
            return _hear(state, event)
        case Reply():
            return _with_turn(replace(state, steps=state.steps + 1, overflows=0), Turn(event))
        case Action() if state.turn:
            return replace(state, turn=state.turn.started(event))
        case Observation() if state.turn:
            return _observe(state, state.turn.answered(event))
        case ModelFailure(error="overflow"):
            return replace(state, overflows=state.overflows + 1)
        case Stopped(status="stuck"):
            # Whoever resumes a stuck run wants it to try again, not to stop at once.
            return replace(state, stopped=event, trail=None, overflows=0)
        case Stopped():
            return replace(state, stopped=event)
        case Resumed() | Forked():
            return replace(state, stopped=None)
    return state


def _hear(state: State, message: UserMessage | Notice) -> State:
    if state.turn:
        return replace(state, held=(*state.held, message))
    return replace(state, past=(message, state.past), trail=(message, state.trail))


def _observe(state: State, turn: Turn) -> State:
    for action, result in turn.pairs():
        if action.tool == "finish" and result.status == "ok" and not state.held:
            state = replace(state, answer=str(action.arguments.get("message", "")))
    return _with_turn(state, turn)


def _with_turn(state: State, turn: Turn) -> State:
    if not turn.complete:
        return replace(state, turn=turn)
    items: tuple[Item, ...] = (turn, *state.held)
    past, trail = extend(state.past, items), extend(state.trail, items)
    return replace(state, turn=None, held=(), past=past, trail=trail)
