"""The loop. A new run, a resumed run and a fork all go through it."""

import anyio

from backtrail.controller.acting import abandon, decline, perform
from backtrail.controller.asking import ask
from backtrail.controller.decide import decide
from backtrail.controller.limits import out_of_time, time_left
from backtrail.controller.moves import Abandon, Advise, Ask, Decline, Perform, Stop
from backtrail.controller.run import Run
from backtrail.events.kinds import Notice, Stopped


async def drive(run: Run) -> Stopped:
    while run.state.stopped is None:
        await advance(run)
    return run.state.stopped


async def advance(run: Run) -> None:
    """Make one move. If it is cancelled, the log says so and the run can be resumed."""
    try:
        with anyio.move_on_after(time_left(run.state)) as deadline:
            await _move(run)
    except anyio.get_cancelled_exc_class():
        _cut_short(run, Stop("interrupted", "The run was interrupted."))
        raise
    if deadline.cancelled_caught:
        _cut_short(run, out_of_time(run.state))


async def _move(run: Run) -> None:
    match decide(run.state):
        case Ask():
            await ask(run)
        case Perform(index):
            await perform(run, index)
        case Decline() as move:
            decline(run, move)
        case Abandon(action):
            abandon(run, action)
        case Advise(topic, note):
            run.record(Notice(topic=topic, text=run.parts.templates.say(note)))
        case Stop() as why:
            run.stop(why)


def _cut_short(run: Run, why: Stop) -> None:
    while isinstance(move := decide(run.state), Abandon):
        abandon(run, move.action)
    if run.state.stopped is None:
        run.stop(why)
