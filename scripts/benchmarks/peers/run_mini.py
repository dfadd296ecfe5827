"""Runs mini-swe-agent in Docker, saving its trajectory. Usage: URL IMAGE DIRECTORY"""

import sys
from pathlib import Path

from minisweagent.agents.default import DefaultAgent
from minisweagent.config import get_config_from_spec
from minisweagent.environments.docker import DockerEnvironment
from minisweagent.models.litellm_model import LitellmModel

url, image, directory = sys.argv[1:]
config = get_config_from_spec("mini.yaml")["agent"]
model = LitellmModel(
    model_name="openai/scripted",
    model_kwargs={"api_base": url, "api_key": "none"},
    cost_tracking="ignore_errors",
)
environment = DockerEnvironment(
    image=image, run_args=["--rm", "--network=none", "--stop-timeout=0"]
)
agent = DefaultAgent(
    model,
    environment,
    system_template=config["system_template"],
    instance_template=config["instance_template"],
    cost_limit=0,
    output_path=Path(directory, "trajectory.json"),
)
try:
    agent.run("Run the commands.")
finally:
    environment.cleanup()
