"""A few steps from anywhere in a log, without decoding the rest of it."""

import bisect
import threading
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from backtrail.events import codec
from backtrail.events.errors import UsageError
from backtrail.events.reader import LOG_NAME
from backtrail.viewer.cards import PAGE, Card, card
from backtrail.viewer.chapters import chapters

# A line begins with its kind, and its checksum would not match if it had been written otherwise.
_REPLY, _SNAPSHOT = b'{"kind":"reply"', b'{"kind":"snapshot"'
# A step's snapshot is logged before the next step that acts. This is how far it is looked for.
_LATEST_SNAPSHOT = 200


class Page(msgspec.Struct):
    """`more` says that steps follow these."""

    steps: list[Card]
    more: bool


class _Place(NamedTuple):
    offset: int
    line: int
    checksum: int


class Pages:
    """Notes where each reply is, by its first bytes, and only as far as it has been asked to."""

    def __init__(self, run_dir: Path) -> None:
        self._path = run_dir / LOG_NAME
        self._starts = [_Place(0, 0, 0)]  # By step.
        self._snapshots: list[int] = []  # The step in whose lines each one is.
        self._end = self._starts[0]
        self._lock = threading.Lock()

    def page(self, number: int) -> Page:
        first, last = number * PAGE, number * PAGE + PAGE - 1
        with self._lock, self._path.open("rb") as file:
            self._note(file, last + _LATEST_SNAPSHOT)
            if first >= len(self._starts):
                return Page([], more=False)
            since, until = self._span(first, last)
            start = self._starts[since]
            end = self._starts[until] if until < len(self._starts) else self._end
            file.seek(start.offset)
            data = file.read(end.offset - start.offset)
            replies = [place.line for place in self._starts[1:until]]
        events = codec.scan(data, start.checksum, start.line).events
        if codec.is_newer(events):
            raise UsageError("This run was written in a newer format. Upgrade Backtrail.")
        found = chapters(events, skipped=max(0, since - 1))
        cards = [card(chapter, replies) for chapter in found if first <= chapter.number <= last]
        return Page(cards, more=found[-1].number > last)

    def _span(self, first: int, last: int) -> tuple[int, int]:
        """The steps to decode: a neighbour on each side, and out to a snapshot on each side."""
        earlier = bisect.bisect_left(self._snapshots, first - 1)
        later = bisect.bisect_right(self._snapshots, last)
        since = self._snapshots[earlier - 1] if earlier else max(0, first - 1)
        until = self._snapshots[later] if later < len(self._snapshots) else last + 1
        return since, until + 1

    def _note(self, file: BinaryIO, step: int) -> None:
        offset, count, checksum = self._end
        file.seek(offset)
        previous = b""
        for line in file:
            if len(self._starts) > step or not line.endswith(b"\n"):
                break
            if line.startswith(_REPLY):
                self._starts.append(_Place(offset, count, _sum(previous, checksum)))
            elif line.startswith(_SNAPSHOT):
                self._snapshots.append(len(self._starts) - 1)
            offset, count, previous = offset + len(line), count + 1, line
        self._end = _Place(offset, count, _sum(previous, checksum))


def _sum(line: bytes, otherwise: int) -> int:
    try:
        return int(line[-16:].rstrip()[-10:-2], 16)
    except ValueError:
        return otherwise
