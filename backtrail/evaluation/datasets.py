"""Recognises a dataset by its content."""

import importlib
import importlib.util
from collections.abc import Iterator

from backtrail.evaluation.format import Format

# Modules of this package, each with a `FORMAT`, in the order in which they are asked.
FORMATS = ("harbor", "swebench", "humaneval", "plain")


def formats() -> Iterator[Format]:
    for name in FORMATS:
        if importlib.util.find_spec(module := f"{__package__}.{name}"):
            yield importlib.import_module(module).FORMAT
