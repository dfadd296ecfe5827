"""Builds the images that sandboxes run."""

from collections.abc import Callable

Progress = Callable[[str], None]

DEFAULT_IMAGE = "backtrail-sandbox:latest"
BROWSER_IMAGE = "backtrail-sandbox:browser"

# Playwright is kept apart from the image's Python, whose packages are the agent's to change.
PLAYWRIGHT_HOME = "/opt/backtrail/playwright"
