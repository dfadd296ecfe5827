"""Builds images from Dockerfiles, ours or anybody's."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from backtrail.events.errors import SetupError, UsageError
from backtrail.sandbox_image import DEFAULT_IMAGE, Progress
from backtrail.sandbox_image.bootstrap import bootstrap
from backtrail.sandbox_image.daemon import FAILURES, connect, reason
from backtrail.sandbox_image.images import ensure_image

BOOTSTRAPPED_BASE = "backtrail-base:latest"

_BROWSER_BASE = "backtrail-base:browser"
_BROWSER_PACKAGES = ("chromium-headless-shell", "fonts-dejavu-core", "fonts-liberation")
_PLAYWRIGHT = "playwright>=1.60,<2"
_RECIPE = Path(__file__).with_name("recipe")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


def build_image(
    directory: Path,
    tag: str,
    progress: Progress,
    *,
    dockerfile: str = "Dockerfile",
    arguments: Mapping[str, str] | None = None,
    platform: str | None = None,
) -> str:
    """Build `directory` and return the image's id. It blocks: see `images.in_thread`."""
    if not (directory / dockerfile).is_file():
        raise UsageError(f"There is no {dockerfile} in {directory}.")
    last_words = ""
    with connect() as client:
        try:
            for update in client.build(
                str(directory),
                tag,
                dockerfile=dockerfile,
                buildargs=dict(arguments or {}),
                platform=platform,
                rm=True,
                forcerm=True,
                decode=True,
            ):
                if "error" in update:
                    said = f" Its last output: {last_words}" if last_words else ""
                    problem = " ".join(update["error"].split())
                    raise SetupError(f"Building {tag} failed: {problem[-300:]}.{said}")
                for line in _COLOUR.sub("", update.get("stream", "")).splitlines():
                    if line.strip() and not line.startswith((" --->", "Removing intermediate")):
                        progress(line.rstrip())
                        last_words = "" if line.startswith("Step ") else line.strip()[:300]
            return str(client.images(tag, quiet=True)[0])
        except FAILURES as error:
            raise SetupError(f"Building {tag} failed: {reason(error)}") from None


def build_default(
    progress: Progress,
    *,
    tag: str = DEFAULT_IMAGE,
    base: str | None = None,
    from_scratch: bool = False,
    browser: bool = False,
    extra_packages: Sequence[str] = (),
    platform: str | None = None,
) -> str:
    """Build Backtrail's own image. With `from_scratch`, debootstrap makes its base."""
    packages = [*_default("PACKAGES").split(), *extra_packages]
    packages += _BROWSER_PACKAGES if browser else ()
    playwright = _PLAYWRIGHT if browser else ""
    if from_scratch:
        base = _BROWSER_BASE if browser else BOOTSTRAPPED_BASE
        bootstrap(base, progress, packages=packages, playwright=playwright)
    base = base or _default("BASE")
    remedy = "Name another with --base, or with no registry in reach use --bootstrap."
    ensure_image(base, platform, progress, remedy=remedy)
    arguments = {"BASE": base, "PACKAGES": " ".join(packages), "PLAYWRIGHT": playwright}
    return build_image(_RECIPE, tag, progress, arguments=arguments, platform=platform)


def _default(argument: str) -> str:
    recipe = (_RECIPE / "Dockerfile").read_text()
    return str(re.findall(rf'^ARG {argument}="?([^"\n]*)', recipe, re.MULTILINE)[0])
