"""How long a run has worked. Time spent stopped, dead after a crash, or starting up is free."""

from datetime import datetime

import msgspec

from backtrail.events.kinds import Action, Event, Forked, ModelRequest, Resumed, Stopped


class Clock(msgspec.Struct, frozen=True):
    earlier: float = 0
    since: str = ""
    latest: str = ""

    @property
    def seconds(self) -> float:
        try:
            span = datetime.fromisoformat(self.latest) - datetime.fromisoformat(self.since)
        except (ValueError, TypeError):
            return self.earlier
        return self.earlier + max(0, span.total_seconds())


def tick(clock: Clock, event: Event) -> Clock:
    match event:
        case Resumed():
            return Clock(clock.seconds)
        case Stopped():
            return Clock(Clock(clock.earlier, clock.since, event.time).seconds)
        case Forked():
            return Clock()
        case ModelRequest() | Action() if not clock.since:
            return Clock(clock.earlier, event.time, event.time)
    return Clock(clock.earlier, clock.since, event.time)
