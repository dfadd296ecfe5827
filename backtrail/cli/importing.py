"""`import`."""

from pathlib import Path

import click

from backtrail.cli.flags import json_flag
from backtrail.cli.output import print_json
from backtrail.replay.importing.runs import import_runs


@click.command("import")
@click.argument("file", type=Path)
@json_flag
def import_command(file: Path, as_json: bool) -> None:
    """Bring in FILE, and print the id of each new run."""
    made = import_runs(file)
    if as_json:
        print_json(made)
    else:
        click.echo("\n".join(run.id for run in made))
