"""The patches, in the form that the official harness reads."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from backtrail.evaluation.format import Submission
from backtrail.evaluation.work import patch_of
from backtrail.events.files import write_durably
from backtrail.events.reader import LOG_NAME


def publish(out: Path, model: str, submissions: Sequence[Submission]) -> None:
    """The harness takes one patch for each task, so each further attempt has a file of its own."""
    attempts: defaultdict[int, list[str]] = defaultdict(list, {1: []})
    for task, attempt, run_dir in submissions:
        line = {
            "instance_id": task.id,
            "model_name_or_path": model,
            "model_patch": patch_of(run_dir) if (run_dir / LOG_NAME).exists() else "",
        }
        attempts[attempt].append(json.dumps(line) + "\n")
    for attempt, lines in attempts.items():
        name = "predictions.jsonl" if attempt == 1 else f"predictions-{attempt}.jsonl"
        write_durably(out / name, "".join(lines).encode())
