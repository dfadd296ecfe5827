"""The little that snapshots must know of a git repository, read without running git."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from backtrail.runtime.snapshots.handles import read_regular

Tracked = dict[bytes, "Tracked"]

WORKTREE_SETTING = re.compile(rb"(?im)^[ \t]*worktree[ \t]*=[ \t]*\"?(.*?)\"?[ \t\r]*$\n?")
_LARGEST_INDEX = 256 * 2**20
_NOT_CARRIED = (b"config", b"config.worktree", b"worktrees")


def pointed_at(checkout: Path) -> Path | None:
    """Where `checkout/.git` leads, if it is a link or the file of a worktree or submodule."""
    dot_git = checkout / ".git"
    if dot_git.is_symlink():
        return Path(os.path.realpath(dot_git))
    text = read_regular(dot_git, limit=4096)
    return resolve(checkout, text.removeprefix(b"gitdir:")) if text.startswith(b"gitdir:") else None


def git_directory(checkout: Path) -> Path | None:
    """The repository of `checkout`. One that lies elsewhere must name `checkout` in return.

    Otherwise an agent could write a .git file, and be handed any repository on the host.
    """
    target = pointed_at(checkout)
    if target is None:
        return checkout / ".git" if os.path.isdir(checkout / ".git") else None
    real = Path(os.path.realpath(checkout))
    if resolve(target, read_regular(target / "gitdir")) == real / ".git":
        return target
    setting = WORKTREE_SETTING.search(read_regular(target / "config"))
    return target if setting and resolve(target, setting[1]) == real else None


def common_directory(git_dir: Path) -> Path:
    """Where a linked worktree's objects, branches and settings are."""
    owner = git_dir.parent.parent
    linked = git_dir.parent.name == "worktrees" and os.path.isdir(owner / "objects")
    return owner if linked and os.path.isfile(owner / "HEAD") else git_dir


def standalone(git_dir: Path) -> tuple[dict[bytes, Path], bytes]:
    """How to make an ordinary .git of a worktree's or submodule's repository.

    Returns the directory to take each name from, and the text for `config`.
    """
    common = common_directory(git_dir)
    parts = {}
    for directory in (common, git_dir):
        for name in os.listdir(os.fsencode(directory)):
            # Names in capitals, such as HEAD and MERGE_HEAD, are one worktree's state.
            own = name.isupper() or name.startswith((b"index", b"sharedindex.", b"rebase-"))
            if directory == (git_dir if own else common) and name not in _NOT_CARRIED:
                parts[name] = directory
    config = WORKTREE_SETTING.sub(b"", read_regular(common / "config"))
    return parts, config.replace(b"bare = true", b"bare = false")


def resolve(base: Path, written: bytes) -> Path:
    return Path(os.path.realpath(base / os.fsdecode(written.strip().replace(b"\0", b""))))


def tracked_in(git_dir: Path) -> Tracked:
    """The paths in the index, as nested names."""
    config = read_regular(common_directory(git_dir) / "config")
    hash_size = 32 if re.search(rb"(?i)objectformat\s*=\s*sha256", config) else 20
    root: Tracked = {}
    for index in (git_dir / "index", *git_dir.glob("sharedindex.*")):
        for path in _index_paths(read_regular(index, limit=_LARGEST_INDEX), hash_size):
            node = root
            for name in path.split(b"/"):
                node = node.setdefault(name, {})
    return root


def _index_paths(data: bytes, hash_size: int) -> Iterator[bytes]:
    """Versions 2 to 4 of gitformat-index(5). A damaged index gives what can be read of it."""
    if not data.startswith(b"DIRC"):
        return
    version, at, path = int.from_bytes(data[4:8]), 12, b""
    try:
        for _ in range(int.from_bytes(data[8:12])):
            flags = at + 40 + hash_size
            start = flags + (4 if data[flags] & 0x40 else 2)
            if version == 4:
                dropped, start = _varint(data, start)
                end = data.index(0, start)
                path, at = (path[: len(path) - dropped] + data[start:end])[:4096], end + 1
            else:
                end = data.index(0, start)
                path, at = data[start:end][:4096], at + (end - at + 8) // 8 * 8
            yield path
    except (IndexError, ValueError):
        return


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = -1
    for end, byte in enumerate(data[at : at + 4], at + 1):
        value = (value + 1) << 7 | byte & 0x7F
        if byte < 0x80:
            return value, end
    raise ValueError
