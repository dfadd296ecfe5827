"""Builds the images that sandboxes run."""

from collections.abc import Callable

Progress = Callable[[str], None]

DEFAULT_IMAGE = "backtrail-sandbox:latest"
