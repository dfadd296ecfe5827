"""Repositories that hold one commit and its past, and nothing that came later. All of it blocks.

Deleting refs would leave the objects behind, so each is built anew by fetching that one commit.
Of a stranger's repository git only reads refs and objects, which runs none of its hooks or filters.
"""

import os
import subprocess
import tempfile
from pathlib import Path

from backtrail.events.errors import SetupError, UsageError
from backtrail.runtime.snapshots.handles import read_regular, remove_tree

_OPTIONS = {
    "core.hooksPath": os.devnull,
    "core.fsmonitor": "false",
    "core.logAllRefUpdates": "false",
    "gc.auto": "0",
    "maintenance.auto": "false",
    "protocol.version": "2",
    "protocol.ext.allow": "never",
}
_KEPT_VARIABLES = ("GIT_SSH", "GIT_SSL", "GIT_ASKPASS", "GIT_EXEC_PATH", "GIT_CONFIG_GLOBAL")


def find_commit(repository: Path, name: str) -> str:
    try:
        return _git(repository, "rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}")
    except UsageError as error:
        raise UsageError(f"Cannot find {name} in the repository {repository}. {error}") from None


def check_out(repository: str, commit: str, workspace: Path) -> None:
    """Fill an empty workspace from a path or an address, at a commit, a branch or a tag."""
    with tempfile.TemporaryDirectory(prefix=".fetching-", dir=workspace.parent) as partial:
        if not os.path.isdir(origin := Path(repository)):
            origin = Path(partial, "origin")
            _git(Path(partial), "clone", "--bare", "--", repository, "origin", as_user=True)
        _start(workspace, origin, find_commit(origin, commit), "refs/heads/main")
    _git(workspace, "read-tree", "-u", "--reset", "HEAD")


def forget_future(workspace: Path) -> None:
    """Reduce each repository in the workspace to its HEAD's history. No other file changes."""
    checkouts = []
    for folder, folders, files in os.walk(workspace):
        checkouts += [Path(folder)] if ".git" in folders or ".git" in files else []
        folders[:] = [name for name in folders if name != ".git"]
    # Deepest first, since a submodule's objects are in its parent's .git.
    for checkout in reversed(checkouts):
        with tempfile.TemporaryDirectory(prefix=".fetching-", dir=workspace.parent) as partial:
            rebuilt = _rebuild(checkout, Path(partial))
            remove_tree(checkout / ".git")
            if rebuilt:
                Path(partial, ".git").rename(checkout / ".git")


def _rebuild(checkout: Path, fresh: Path) -> bool:
    try:
        git_dir = Path(_git(checkout, "rev-parse", "--absolute-git-dir"))
    except SetupError:
        raise
    except UsageError:
        return False
    branch = _git(checkout, "symbolic-ref", "-q", "HEAD", check=False) or "refs/heads/main"
    commit = _git(checkout, "rev-parse", "-q", "--verify", "HEAD^{commit}", check=False)
    _start(fresh, git_dir, commit, branch)
    if commit:
        _git(fresh, "read-tree", "HEAD")
    if excluded := read_regular(git_dir / "info" / "exclude"):
        (fresh / ".git" / "info").mkdir(exist_ok=True)
        (fresh / ".git" / "info" / "exclude").write_bytes(excluded)
    return True


def _start(checkout: Path, origin: Path, commit: str, branch: str) -> None:
    """The tags of earlier commits come too, as projects take their version from them."""
    _git(checkout, "init", "--template=", *(["--object-format=sha256"] * (len(commit) == 64)))
    _git(checkout, "symbolic-ref", "HEAD", branch)
    if commit:
        flags = ("--update-head-ok", "--update-shallow", "--no-recurse-submodules")
        _git(checkout, "fetch", *flags, "--", str(origin.absolute()), f"{commit}:{branch}")
        (checkout / ".git" / "FETCH_HEAD").unlink(missing_ok=True)


def _git(place: Path, *arguments: str, check: bool = True, as_user: bool = False) -> str:
    """`as_user` reads the user's settings, for an address's credentials and proxies."""
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("GIT_") or name.startswith(_KEPT_VARIABLES)
    } | {
        "GIT_CEILING_DIRECTORIES": str(place.resolve().parent),
        "GIT_NO_LAZY_FETCH": "1",
        "GIT_TERMINAL_PROMPT": "0",
    }
    if not as_user:
        variables |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    options = [word for name, value in _OPTIONS.items() for word in ("-c", f"{name}={value}")]
    try:
        done = subprocess.run(
            ["git", "-C", str(place), *options, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=variables,
        )
    except FileNotFoundError:
        raise SetupError("A task that holds a repository needs git on this machine.") from None
    if done.returncode and check:
        said = " ".join(done.stderr.decode(errors="replace").split())[-300:]
        kind = SetupError if "dubious ownership" in said else UsageError
        raise kind(f"git {arguments[0]} failed: {said}")
    return os.fsdecode(done.stdout).strip()
