"""Which lines two versions of a file share, for patches, counts and blame."""

import bisect
import difflib
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# difflib's time grows with the product of the lengths, or worse, so it gets only small parts.
_SMALL = 200 * 200
_BEARABLE = 2000 * 2000


class Edit(NamedTuple):
    """`old[start:end]` becomes `new[new_start:new_end]`."""

    start: int
    end: int
    new_start: int
    new_end: int


def split(data: bytes) -> list[bytes]:
    """Lines with their ends. As in git and sed, only a line feed ends one."""
    return io.BytesIO(data).readlines()


def is_binary(data: bytes) -> bool:
    return b"\0" in data


def edits(old: Sequence[bytes], new: Sequence[bytes]) -> list[Edit]:
    return list(_edits(old, new, Edit(0, len(old), 0, len(new)), 8))


def _edits(old: Sequence[bytes], new: Sequence[bytes], part: Edit, tries: int) -> Iterator[Edit]:
    a, a_end, b, b_end = part
    while a < a_end and b < b_end and old[a] == new[b]:
        a, b = a + 1, b + 1
    while a < a_end and b < b_end and old[a_end - 1] == new[b_end - 1]:
        a_end, b_end = a_end - 1, b_end - 1
    if a == a_end and b == b_end:
        return
    left, right = old[a:a_end], new[b:b_end]
    work = len(left) * len(right)
    if work > _SMALL and tries and (anchors := _anchors(left, right)):
        i, j = a, b
        for x, y in [*anchors, (len(left), len(right))]:
            yield from _edits(old, new, Edit(i, a + x, j, b + y), tries - 1)
            i, j = a + x + 1, b + y + 1
    elif 0 < work <= _BEARABLE:
        matcher = difflib.SequenceMatcher(None, left, right, autojunk=work > _SMALL)
        for tag, i, i_end, j, j_end in matcher.get_opcodes():
            if tag != "equal":
                yield Edit(a + i, a + i_end, b + j, b + j_end)
    else:
        yield Edit(a, a_end, b, b_end)


def _anchors(old: Sequence[bytes], new: Sequence[bytes]) -> list[tuple[int, int]]:
    """The longest run, in order, of lines that occur equally often in both: a patience diff."""
    in_old, in_new = Counter(old), Counter(new)
    shared = [line for line, count in in_old.items() if in_new[line] == count]
    rarest = min((in_old[line] for line in shared), default=0)
    places: dict[bytes, list[int]] = {line: [] for line in shared if in_old[line] == rarest}
    for j in reversed(range(len(new))):
        if new[j] in places:
            places[new[j]].append(j)
    pairs = [(i, places[line].pop()) for i, line in enumerate(old) if line in places]
    tops: list[int] = []
    previous = []
    for index, (_, j) in enumerate(pairs):
        pile = bisect.bisect(tops, j, key=lambda top: pairs[top][1])
        previous.append(tops[pile - 1] if pile else -1)
        tops[pile : pile + 1] = [index]
    run, index = [], tops[-1] if tops else -1
    while index >= 0:
        run.append(pairs[index])
        index = previous[index]
    return run[::-1]
