"""Calls the model. Every attempt is logged before it is made, and its usage before it is read."""

import time

from msgspec.structs import replace

from backtrail.controller.moves import Stop
from backtrail.controller.run import Run
from backtrail.events.kinds import ModelFailure, ModelRequest, ModelUsage
from backtrail.events.stream import Delta
from backtrail.events.values import Tokens
from backtrail.llm.cost import cost_of
from backtrail.llm.errors import ModelError
from backtrail.llm.retry import with_retries
from backtrail.llm.wire import fingerprint
from backtrail.prompts.messages import build_request
from backtrail.prompts.replies import read_reply


async def ask(run: Run) -> None:
    state, model = run.state, run.parts.model
    briefing = state.briefing
    assert briefing
    request = build_request(briefing, state.history, state.traits, run.log.blobs.get)
    request = replace(request, step=state.steps + 1)
    mark = fingerprint(request)
    cause = -1

    async def attempt() -> None:
        nonlocal cause
        cause = run.record(ModelRequest(model=model.traits.model, hash=mark.hash)).id
        began = time.monotonic()
        response = await model.wire.send(request, lambda text: run.stream.publish(Delta(text)))
        tokens = response.tokens or Tokens()
        cost = cost_of(tokens, response.cost, model.settings, model.traits)
        run.record(
            ModelUsage(cause=cause, tokens=tokens, cost=cost, latency=time.monotonic() - began)
        )
        run.record(replace(read_reply(response, briefing, model.traits), cause=cause))

    def log_failure(error: ModelError, wait: float | None = None) -> None:
        run.record(ModelFailure(cause=cause, error=error.kind, message=str(error), retry_in=wait))

    await model.wire.ready()
    try:
        await with_retries(attempt, model.settings, log_failure)
    except ModelError as error:
        log_failure(error)
        if error.kind != "overflow":
            run.stop(Stop("failed", str(error)))
