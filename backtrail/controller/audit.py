"""Checks a stored run against the rules that its writer had to keep."""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from backtrail.controller.state import State, apply
from backtrail.events.blobs import Blobs
from backtrail.events.errors import BacktrailError
from backtrail.events.kinds import (
    Action,
    Event,
    ModelRequest,
    Observation,
    Reply,
    Snapshot,
    Started,
    UserMessage,
)
from backtrail.events.reader import LogReader
from backtrail.llm.wire import Request, fingerprint
from backtrail.prompts.messages import build_request
from backtrail.prompts.summarising import summary_request
from backtrail.runtime.snapshots.store import Store


class Audit(msgspec.Struct, frozen=True, kw_only=True):
    """`remarks` are what a crash leaves behind, and `resume` mends."""

    ok: bool
    events: int
    problems: list[str]
    remarks: list[str]


def audit(run_dir: Path) -> Audit:
    reader, blobs = LogReader(run_dir), Blobs(run_dir)
    events = reader.read()
    problems, remarks = [], []
    state = State()
    for position, event in enumerate(events):
        try:
            found = list(_faults(state, event, position, blobs))
        except BacktrailError as error:
            found = [str(error).rstrip(".")]
        problems += [f"Line {position + 1}: {fault}." for fault in found]
        state = apply(state, event)
    try:
        if trees := [event.tree for event in events if isinstance(event, Snapshot)]:
            Store(run_dir).verify(trees)
    except BacktrailError as error:
        problems.append(str(error))
    if reader.damage:
        problems.append(str(reader.damage))
        remarks.append(f"The {state.steps} steps before that line can still be shown and forked.")
    elif reader.rest:
        remarks.append("The last line is incomplete, as a crash leaves it. Resuming drops it.")
    return Audit(ok=not problems, events=len(events), problems=problems, remarks=remarks)


def rebuild(state: State, call: ModelRequest, blobs: Blobs) -> Request:
    """The request that `call` made, from the state just before it."""
    if state.briefing is None:
        raise BacktrailError("The log has no system prompt before this request.")
    if call.purpose == "summary":
        return summary_request(state.briefing, state.history, call.covers, call.room)
    return build_request(state.briefing, state.history, state.traits, blobs.get)


def _faults(state: State, event: Event, position: int, blobs: Blobs) -> Iterator[str]:
    turn = state.turn
    if event.id != position:
        yield f"its id is {event.id}, not {position}"
    if (position == 0) != isinstance(event, Started):
        yield "a log has one `started` event, on its first line"
    if isinstance(event, UserMessage | Observation):
        for image in event.images:
            blobs.get(image.blob)
    match event:
        case Reply() | ModelRequest() if turn:
            yield "a call of the reply before it has no result"
        case ModelRequest() if event.hash != fingerprint(rebuild(state, event, blobs)).hash:
            yield "the request rebuilt from the log does not match its hash"
        case Action() if not turn or event.cause != turn.id or event.index in turn.actions:
            yield "this action belongs to no waiting call"
        case Observation():
            waiting = (
                [a.id for i, a in turn.actions.items() if i not in turn.results] if turn else []
            )
            if event.cause not in waiting:
                yield "this result belongs to no running action"
