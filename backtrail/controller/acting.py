"""Carries out a call: the action goes to disk first, and exactly one result follows it."""

from backtrail.controller.moves import Decline, Stop
from backtrail.controller.recording import record_files
from backtrail.controller.run import Run
from backtrail.events.errors import LogWriteError
from backtrail.events.kinds import Action, ApprovalRequest, Observation
from backtrail.runtime.sandbox import SandboxLostError
from backtrail.tools.calls import Checked, check_call
from backtrail.tools.outcome import Outcome, failure, note
from backtrail.tools.spec import Tool


async def perform(run: Run, index: int) -> Stop | None:
    call = _check(run, index)
    if call.problem:
        decline(run, Decline(index, "invalid", call.problem))
        return None
    tool = run.parts.tools[call.tool]
    if tool.acts and _ask_for_approval(run, index, call):
        return None
    if tool.acts and (trouble := await record_files(run)):
        return trouble
    return await _carry_out(run, tool, _start(run, index, call, acts=tool.acts))


async def _carry_out(run: Run, tool: Tool, action: Action) -> Stop | None:
    assert tool.handler
    try:
        outcome = await tool.handler(action)
    except SandboxLostError as error:
        abandon(run, action)
        return Stop("failed", str(error))
    except LogWriteError:
        raise
    except Exception as error:
        outcome = failure("control.crashed", error=f"{type(error).__name__}: {error}")
    _answer(run, action, outcome)
    return None


def _ask_for_approval(run: Run, index: int, call: Checked) -> bool:
    state = run.state
    if not state.settings.agent.confirm or index in state.approvals:
        return False
    verdict = run.parts.analyzer(call, state.settings.runtime)
    if verdict.risk in ("LOW", "MEDIUM"):
        return False
    assert state.turn
    run.record(
        ApprovalRequest(
            cause=state.turn.id,
            index=index,
            tool=call.tool,
            arguments=call.arguments,
            risk=verdict.risk,
            reason=verdict.reason,
        )
    )
    return True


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
