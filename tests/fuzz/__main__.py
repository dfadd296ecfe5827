"""Runs one target under atheris. Use scripts/fuzz, which installs it."""

import random
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["backtrail"]):
    from tests.fuzz.seeds import seeds
    from tests.fuzz.targets import TARGETS, mutate_json

name, seconds = sys.argv[1:]


def mutate(data, size, seed):
    dice = random.Random(seed)
    if name in ("log", "importers") and dice.random() < 0.8:
        try:
            return mutate_json(data, dice)[:size]
        except (ValueError, RecursionError):
            pass
    return atheris.Mutate(data, size)


with tempfile.TemporaryDirectory() as corpus:
    for number, seed in enumerate(seeds(name)):
        Path(corpus, str(number)).write_bytes(seed)
    found = Path(__file__).with_name("found") / f"{name}-"
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={found}", "-timeout=30"]
    atheris.Setup([name, corpus, *options], TARGETS[name], custom_mutator=mutate)
    atheris.Fuzz()
