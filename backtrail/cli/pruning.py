"""`prune`."""

import click

from backtrail.cli.flags import json_flag
from backtrail.cli.output import Terminal, print_json
from backtrail.cli.safe import safe


@click.command("prune")
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
@json_flag
def prune_command(dry_run: bool, as_json: bool) -> int:
    """Remove Backtrail's containers whose process has ended. Runs and images are kept."""
    from backtrail.sandbox_image.leftovers import prune  # docker is slow to import

    leftovers = prune(dry_run=dry_run)
    if as_json:
        print_json([leftover._asdict() for leftover in leftovers])
    elif not leftovers:
        Terminal().print("There is nothing to remove.")
    else:
        for container, run, removed in leftovers:
            verb = "Would remove" if dry_run else "Removed" if removed else "Could not remove"
            Terminal().print(safe(f"{verb} container {container}, of {run}"))
    return 0 if dry_run or all(leftover.removed for leftover in leftovers) else 1
