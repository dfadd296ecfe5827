"""From the state to the next move. Pure: the same log always leads to the same move."""

from backtrail.controller.limits import check_steps, out_of_time, time_left
from backtrail.controller.moves import Abandon, Advise, Ask, Decline, Move, Perform, Stop
from backtrail.controller.state import State
from backtrail.controller.stuck import check_stuck
from backtrail.events.kinds import Approval, ApprovalRequest, UserMessage
from backtrail.prompts.history import Turn
from backtrail.tools.outcome import note


def decide(state: State) -> Move:
    if state.turn:
        return _within_turn(state, state.turn)
    if state.answer is not None:
        return Stop("finished")
    if state.latest is None:
        return Stop("waiting", "There is no task yet.")

    plain = state.plain_reply
    if plain and state.settings.agent.interactive:
        return Stop("waiting", "The agent is waiting for a message.")
    if plain and not state.offers("finish"):
        return Stop("finished")
    if time_left(state) <= 0:
        return out_of_time(state)
    if verdict := check_stuck(state) or check_steps(state):
        return verdict
    if plain:
        return Advise("no_call", note("control.no_call", cut_off=plain.cut_off))
    return Ask()


def _within_turn(state: State, turn: Turn) -> Move:
    # Moves are made one at a time, so an action without a result is not running any more.
    for index, action in turn.actions.items():
        if index not in turn.results:
            return Abandon(action)
    index = next(i for i in range(len(turn.reply.calls)) if i not in turn.actions)
    if state.answer is not None:
        return Decline(index, "skipped", note("control.after_finish"))
    match state.approvals.get(index):
        case Approval(approved=False, message=message):
            return Decline(index, "refused", note("control.refused", message=message))
    if any(result.status == "refused" for result in turn.results.values()):
        return Decline(index, "skipped", note("control.after_refusal"))
    if any(isinstance(message, UserMessage) for message in state.held):
        return Decline(index, "skipped", note("control.after_message"))
    if isinstance(state.approvals.get(index), ApprovalRequest) and state.settings.agent.confirm:
        return Stop("waiting", "An action is waiting for approval.")
    return Perform(index) if time_left(state) > 0 else out_of_time(state)
