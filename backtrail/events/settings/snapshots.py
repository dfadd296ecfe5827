"""How the workspace is recorded."""

from typing import Annotated

from backtrail.events.settings.base import Group, about


class SnapshotSettings(Group, frozen=True, kw_only=True):
    snapshots: Annotated[bool, about("Record the workspace after each action.")] = True
