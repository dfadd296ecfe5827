"""How long a run has worked. Time spent stopped, or dead after a crash, does not count."""

from datetime import datetime

import msgspec

from backtrail.events.kinds import Event, Forked, Resumed, Stopped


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
            return Clock(clock.seconds, event.time, event.time)
        case Stopped():
            return Clock(Clock(clock.earlier, clock.since, event.time).seconds)
        case Forked():
            return Clock()
    return Clock(clock.earlier, clock.since or event.time, event.time)
