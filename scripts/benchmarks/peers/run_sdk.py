"""Runs the OpenHands SDK on its local terminal, saving its events. Usage: URL IMAGE DIRECTORY"""

import sys
from pathlib import Path

from openhands.sdk import LLM, Agent, Conversation, Tool
from openhands.tools.terminal import TerminalTool

url, _, directory = sys.argv[1:]
llm = LLM(model="openai/scripted", base_url=url, api_key="none")
conversation = Conversation(
    agent=Agent(llm=llm, tools=[Tool(name=TerminalTool.name)]),
    workspace=directory,
    persistence_dir=Path(directory, "events"),
    max_iteration_per_run=100_000,
    visualizer=None,
)
try:
    conversation.send_message("Run the commands.")
    conversation.run()
finally:
    conversation.close()
