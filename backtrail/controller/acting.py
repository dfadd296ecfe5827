"""Carries out a call: the action goes to disk first, and exactly one result follows it."""

from backtrail.controller.moves import Decline, Stop
from backtrail.controller.run import Run
from backtrail.events.kinds import Action, Observation
from backtrail.runtime.sandbox import SandboxLostError
from backtrail.tools.calls import Checked, check_call
from backtrail.tools.outcome import Outcome, failure, note


async def perform(run: Run, index: int) -> None:
    call = _check(run, index)
    if call.problem:
        return decline(run, Decline(index, "invalid", call.problem))
    tool = run.parts.tools[call.tool]
    assert tool.handler
    action = _start(run, index, call, acts=tool.acts)
    try:
        outcome = await tool.handler(action)
    except SandboxLostError as error:
        abandon(run, action)
        run.stop(Stop("failed", str(error)))
    except Exception as error:
        _answer(run, action, failure("control.crashed", error=f"{type(error).__name__}: {error}"))
    else:
        _answer(run, action, outcome)
    return None


def decline(run: Run, move: Decline) -> None:
    action = _start(run, move.index, _check(run, move.index), acts=False)
    _answer(run, action, Outcome(status=move.status, notes=(move.why,)))


def abandon(run: Run, action: Action) -> None:
    _answer(run, action, Outcome(status="interrupted", notes=(note("control.interrupted"),)))


def _check(run: Run, index: int) -> Checked:
    assert run.state.turn
    return check_call(run.state.turn.reply.calls[index], run.parts.tools)


def _start(run: Run, index: int, call: Checked, *, acts: bool) -> Action:
    assert run.state.turn
    return run.record(
        Action(
            cause=run.state.turn.id,
            index=index,
            tool=call.tool,
            arguments=call.arguments,
            risk=call.risk,
            acts=acts,
        )
    )


def _answer(run: Run, action: Action, outcome: Outcome) -> None:
    notes = outcome.notes or (() if outcome.output.strip() else (note("control.no_output"),))
    run.record(
        Observation(
            cause=action.id,
            status=outcome.status,
            output=outcome.output,
            note="\n".join(map(run.parts.templates.say, notes)),
            exit_code=outcome.exit_code,
            images=outcome.images,
            details=outcome.details,
        )
    )
