"""PyPI's harbor, in an environment of its own: it needs Python 3.12, and much else."""

import os
import subprocess

from tests.support.needs import environment


def harbor_python():
    """A Python that can import harbor. The first call takes minutes, so callers are `slow`."""
    return environment("harbor", "3.12", "harbor")


def validate_atif(path):
    """What Harbor's own validator says about a file: its exit status and its words."""
    command = [harbor_python(), "-m", "harbor.utils.trajectory_validator", path]
    offline = os.environ | {"LITELLM_LOCAL_MODEL_COST_MAP": "True"}
    done = subprocess.run(command, capture_output=True, text=True, env=offline)
    return done.returncode, done.stdout + done.stderr
