"""Whether two results, or two changes to files, are the same in all that is not chance."""

import difflib
import re
import textwrap
from collections.abc import Iterator

import msgspec

from backtrail.events.kinds import Observation
from backtrail.events.normalise import normalise
from backtrail.replay.script import Shift
from backtrail.runtime.snapshots import lines
from backtrail.runtime.snapshots.changes import Difference, differences
from backtrail.runtime.snapshots.patches import file_patch
from backtrail.runtime.snapshots.store import Store
from backtrail.runtime.snapshots.trees import Entry, printable

_MONTH = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"

# Beyond what stuck detection takes out: these differ between two copies, not two tries.
_RULES = [
    (re.compile(pattern, re.MULTILINE), replacement)
    for pattern, replacement in (
        (rf"^(d[-rwxsStT]{{9}})\S* .*? (?:<time>|{_MONTH} +\d+ +\d{{4}}) ", r"\1 <time> "),
        (
            rf"^([-l][-rwxsStT]{{9}})\S* .*? (\S+) (?:<time>|{_MONTH} +\d+ +\d{{4}}) ",
            r"\1 \2 <time> ",
        ),
        (r"^total \d+[.\dKMG]*$(?=\n[-dl][-r][-w])", "total <size>"),
        (r"^(\[[^\]\n]+ )[0-9a-f]{7,}\]", r"\1<commit>]"),
        (r"\b(?:127\.0\.0\.1|localhost):(?:3[2-9]|[45]\d|6[0-5])\d{3}\b", "localhost:<port>"),
        (r"\b\d+(?:\.\d+)? ?(?:[kKMG]i?B|it)/s\b", "<rate>"),
    )
]
_NAMES_COMMITS = re.compile(
    r"\bgit\b[^|;&\n]* (?:log|show|commit|rev-\w+|reflog|stash|checkout|switch|reset|revert|"
    r"branch|merge|rebase|cherry-pick|blame|bisect|describe|format-patch)\b"
)
_COMMIT = re.compile(r"\b(?=[0-9a-f]{7,40}\b)[0-9a-f]+\b")
_HOSTNAME = re.compile(r"\b[0-9a-f]{12}\b")
_ASKS_HOSTNAME = re.compile(r"\b(?:hostname|HOSTNAME|uname|env|printenv)\b")
# These list files in the order of the disk, which a copy does not keep.
_UNORDERED = re.compile(
    r"\b(?:find|rg|du|tar|listdir|scandir|walk|r?glob|iterdir)\b|\bgrep\b[^|;&\n]* -\w*[rR]"
)
# These hold output, so they are compared as output is.
_LOG_FILE = re.compile(rb"\.(?:log|pid)$|(?:^|/)nohup\.out$")
# The line that stands for the middle of a long output.
_GAP = "[…]"


class Mismatch(msgspec.Struct, frozen=True):
    """`what` names it, such as `output` or `file a.py`. In `diff`, `-` marks the first side."""

    what: str
    diff: str


def steady(output: str, command: str = "") -> str:
    """The output without what differs each time that the command is run."""
    output = normalise(output, command)
    for pattern, replacement in _RULES:
        output = pattern.sub(replacement, output)
    if _NAMES_COMMITS.search(command):
        output = _COMMIT.sub("<commit>", output)
    if _ASKS_HOSTNAME.search(command):
        output = _HOSTNAME.sub("<host>", output)
    return output


def ending(result: Observation) -> str:
    if result.exit_code is not None:
        return f"exit status {result.exit_code}"
    return "still running" if result.status == "running" else result.status


def compare_endings(first: Observation, second: Observation) -> list[Mismatch]:
    if (first.status, first.exit_code) == (second.status, second.exit_code):
        return []
    # A tool that fails gives its reason only in the note.
    old, new = (
        f"{ending(r)}: {r.note}" if r.status == "error" else ending(r) for r in (first, second)
    )
    return [Mismatch("status", f"{textwrap.indent(old, '-')}\n{textwrap.indent(new, '+')}\n")]


def compare_outputs(first: str, second: str, command: str, *, whole: bool = True) -> list[Mismatch]:
    """Unless the outputs are `whole`, one may have got further than the other."""
    if first == second:
        return []
    old, new = _comparable(first, second, command, whole)
    if _UNORDERED.search(command) and sorted(old) == sorted(new):
        return []
    return compare_texts("output", "\n".join(old), "\n".join(new))


def compare_texts(what: str, first: str, second: str) -> list[Mismatch]:
    if first == second:
        return []
    old, new = (text.split("\n") if text else [] for text in (first, second))
    rows = list(difflib.unified_diff(old, new, lineterm=""))[2:]
    return [Mismatch(what, "".join(f"{row}\n" for row in rows))]


def _comparable(first: str, second: str, command: str, whole: bool) -> tuple[list[str], list[str]]:
    old, new = (steady(output, command).split("\n") for output in (first, second))
    if _GAP not in old or _GAP not in new:
        return (old, new) if whole else _shared(old, new)
    # A long output is cut by its size, so a timing with one more digit moves both cuts.
    heads = _shared(*(rows[: rows.index(_GAP)] or [""] for rows in (old, new)))
    if not whole:
        return heads
    tails = [rows[::-1][: rows[::-1].index(_GAP)] for rows in (old, new)]
    ends = _shared(*([row[::-1] for row in tail] or [""] for tail in tails))
    old, new = (
        [*head, _GAP, *(row[::-1] for row in reversed(end))]
        for head, end in zip(heads, ends, strict=True)
    )
    return old, new


def _shared(old: list[str], new: list[str]) -> tuple[list[str], list[str]]:
    """Both, as far as the shorter goes. Its last line may be only the start of one."""
    length = min(len(old), len(new))
    one, other = old[length - 1], new[length - 1]
    length -= one.startswith(other) or other.startswith(one)
    return old[:length], new[:length]


def compare_files(store: Store, first: str, second: str) -> list[Mismatch]:
    return [_file_mismatch(store, found) for found in differences(store, first, second)]


def compare_shifts(
    store: Store, first: Shift, second: Shift, *, background: bool
) -> list[Mismatch]:
    """Compares what was changed, so that files which differed already are not held against it.

    With a process in the `background`, a log may have got further on one side.
    """
    paths = {d.path for s in (first, second) for d in differences(store, s.before, s.after)}
    return [
        found
        for path in sorted(paths)
        for found in _compare_at(store, path, first, second, background)
    ]


def _compare_at(
    store: Store, path: bytes, first: Shift, second: Shift, background: bool
) -> Iterator[Mismatch]:
    one, other = (
        Difference(path, _leaf(store, shift.before, path), _leaf(store, shift.after, path))
        for shift in (first, second)
    )
    results = Difference(path, one.new, other.new)
    if _identity(one.new) == _identity(other.new) or _is_chatter(store, results, background):
        return
    if _identity(one.old) == _identity(other.old):
        yield _file_mismatch(store, results)
    elif _edits(store, one) != _edits(store, other):
        parts = (_file_diff(store, d) if d.old != d.new else "nothing\n" for d in (one, other))
        text = "The first changed:\n{}The second changed:\n{}".format(*parts)
        yield Mismatch(f"change to {printable(path)}", text)


def _leaf(store: Store, tree: str, path: bytes) -> Entry | None:
    entry = store.find(tree, path.split(b"/"))
    return None if entry is None or entry.kind in ("dir", "ignored") else entry


def _identity(entry: Entry | None) -> object:
    """Of a mode only the x bit counts, as the rest follows the image's umask."""
    return entry and (entry.kind, entry.id, entry.size, entry.mode & 0o100)


def _is_chatter(store: Store, found: Difference, background: bool) -> bool:
    if not (_LOG_FILE.search(found.path) and found.recorded):
        return False
    if not (background or (found.old and found.new)):
        return False
    old, new = (store.content(side).decode(errors="replace") for side in (found.old, found.new))
    if found.path.endswith(b".pid"):
        return re.fullmatch(r"[\d\s]*", old + new) is not None
    one, other = _comparable(old, new, "", whole=not background)
    return one == other


def _edits(store: Store, found: Difference) -> object:
    """A change, without the places at which it was made."""
    if not found.recorded:
        return found
    if found.new is None:
        return found.old is None
    old, new = (lines.split(store.content(side)) for side in (found.old, found.new))
    made = [(old[e.start : e.end], new[e.new_start : e.new_end]) for e in lines.edits(old, new)]
    return made, found.old and (found.old.mode ^ found.new.mode) & 0o100


def _file_mismatch(store: Store, found: Difference) -> Mismatch:
    return Mismatch(f"file {printable(found.path)}", _file_diff(store, found))


def _file_diff(store: Store, found: Difference) -> str:
    """A patch for reading: no headers but those on modes, and no binary data."""
    text = file_patch(store, found).decode(errors="backslashreplace")
    head, marker, rest = text.partition("\n@@ ")
    modes = "".join(re.findall(r"(?m)^(?:old|new|deleted) (?:file )?mode \d+\n", head + "\n"))
    if marker:
        return f"{modes}@@ {rest}"
    if found.recorded and "\nGIT binary patch\n" not in head:
        return modes or "The permissions differ.\n"
    sizes = (f"{side.size:,} bytes" if side else "no file" for side in (found.old, found.new))
    return "{}The contents are binary, or were not recorded.\n-{}\n+{}\n".format(modes, *sizes)
