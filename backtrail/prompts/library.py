"""Loads and renders templates: ours, and a user's that replace or extend them."""

import functools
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
        try:
            return self._environment.get_template(name).render(values).strip()
        except jinja2.TemplateSyntaxError as error:
            raise UsageError(f"Template {error.name}, line {error.lineno}: {error}") from None
        except jinja2.TemplateNotFound as error:
            raise UsageError(f"There is no template {error.name}.") from None
        except jinja2.TemplateError as error:
            raise UsageError(f"Template {name}: {error}") from None

    def say(self, note: Note) -> str:
        topic, _, name = note.name.partition(".")
        macro = getattr(self._environment.get_template(f"notes/{topic}.j2").module, name)
        return str(macro(**note.values)).strip()


@functools.cache
def built_in() -> Templates:
    return Templates()


def _read_own(directory: Path, name: str) -> str | None:
    path = directory / name
    return read_text(path) if path.is_file() else None
