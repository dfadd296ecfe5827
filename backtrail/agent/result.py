"""What a run has come to."""

from dataclasses import dataclass, field
from pathlib import Path

from backtrail.controller.run import Run
from backtrail.events.kinds import Event
from backtrail.events.values import Status
from backtrail.prompts.history import Turn


@dataclass(frozen=True)
class Result:
    """`text` is the agent's last word. `cost` is in dollars, or None where it is unknown."""

    text: str
    status: Status
    reason: str
    cost: float | None
    steps: int
    run_dir: Path
    events: tuple[Event, ...] = field(repr=False)

    @property
    def run_id(self) -> str:
        return self.run_dir.name


def result_of(run: Run) -> Result:
    state = run.state
    assert state.stopped
    last = state.turn or state.latest
    return Result(
        text=state.answer or (last.reply.text if isinstance(last, Turn) else ""),
        status=state.stopped.status,
        reason=state.stopped.reason,
        cost=state.spend.settled().cost,
        steps=state.steps,
        run_dir=run.log.run_dir,
        events=tuple(run.log.events),
    )
