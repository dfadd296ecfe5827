"""Loads and renders templates: ours, and a user's that replace or extend them."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from backtrail.events.errors import UsageError
from backtrail.events.files import read_text
from backtrail.tools.outcome import Note

_BUILT_IN = Path(__file__).with_name("templates")


class Templates:
    """A file in `own` takes the place of ours of that name, which stays at `backtrail/<name>`."""

    def __init__(self, own: Path | None = None) -> None:
        ours = jinja2.FileSystemLoader(_BUILT_IN)
        loaders = [ours, jinja2.PrefixLoader({"backtrail": ours})]
        if own:
            if not own.is_dir():
                raise UsageError(f"The templates directory {own} does not exist.")
            loaders.insert(0, jinja2.FunctionLoader(functools.partial(_read_own, own)))
        self._environment = jinja2.Environment(
            loader=jinja2.ChoiceLoader(loaders),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )

    def render(self, name: str, /, **values: Any) -> str:
        with _explained(name):
            return self._environment.get_template(name).render(values).strip()

    def say(self, note: Note) -> str:
        """A user's file of notes need hold only the macros that it changes."""
        topic, _, name = note.name.partition(".")
        path = f"notes/{topic}.j2"
        with _explained(path):
            macro = getattr(self._environment.get_template(path).module, name, None)
            macro = macro or getattr(
                self._environment.get_template(f"backtrail/{path}").module, name
            )
            return str(macro(**note.values)).strip()


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except jinja2.TemplateSyntaxError as error:
        raise UsageError(f"Template {error.name}, line {error.lineno}: {error}") from None
    except jinja2.TemplateNotFound as error:
        raise UsageError(f"There is no template {error.name}.") from None
    except (jinja2.TemplateError, TypeError, ArithmeticError, RecursionError) as error:
        raise UsageError(f"Template {name}: {error}") from None


@functools.cache
def built_in() -> Templates:
    return Templates()


def _read_own(directory: Path, name: str) -> str | None:
    path = directory / name
    return read_text(path) if path.is_file() else None
