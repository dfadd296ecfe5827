"""Finds a file's format from its content, and adds its runs to the others, whole or not at all."""

import os
import secrets
from pathlib import Path

import msgspec

from backtrail.events.cleaning import Masker
from backtrail.events.files import read_bytes, sync_directory
from backtrail.events.settings.model import ModelSettings
from backtrail.events.store import home
from backtrail.events.summary import summarise
from backtrail.llm.connect import provider_keys
from backtrail.replay.importing import mini
from backtrail.replay.importing.documents import MAX_FILE_BYTES, Document, parse
from backtrail.replay.importing.story import Story
from backtrail.replay.importing.writing import write_story
from backtrail.replay.scratch import scratch


class Imported(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    format: str
    status: str
    steps: int
    cost: float | None


def import_runs(path: Path) -> list[Imported]:
    stories = [_story(document) for document in parse(read_bytes(path, MAX_FILE_BYTES), str(path))]
    made = []
    with scratch() as directory:
        for story in stories:
            (staged := directory / secrets.token_hex(6)).mkdir(mode=0o700)
            write_story(story, staged, Masker(provider_keys(ModelSettings())))
            run = summarise(staged)
            made.append(
                Imported(
                    id=run.id,
                    format=story.source,
                    status=run.status,
                    steps=run.steps,
                    cost=run.cost,
                )
            )
        (runs := home() / "runs").mkdir(mode=0o700, exist_ok=True)
        for one in made:
            os.rename(directory / one.id, runs / one.id)
        sync_directory(runs)
    return made


def _story(document: Document) -> Story:
    if mini.recognises(document.value):
        return mini.read(document)
    raise document.fault("this is not a run in a format that Backtrail knows")
