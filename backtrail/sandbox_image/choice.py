"""Which image a run uses when none is named."""

import contextlib
import os
import sys

from backtrail.events.store import home
from backtrail.sandbox_image import DEFAULT_IMAGE


def default_image() -> str:
    """The one that `image build` last made, or else `host` where that can work."""
    with contextlib.suppress(OSError, ValueError):
        if built := (home() / "default-image").read_text().strip():
            return built
    # NixOS keeps its programs elsewhere, so there is nothing to borrow.
    can_borrow = sys.platform == "linux" and os.path.exists("/bin/ls")
    return "host" if can_borrow else DEFAULT_IMAGE


def make_default(image: str) -> None:
    home().mkdir(mode=0o700, parents=True, exist_ok=True)
    (home() / "default-image").write_text(f"{image}\n")
