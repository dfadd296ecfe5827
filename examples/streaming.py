"""Watching a run as it happens. The replies are scripted."""

import asyncio

from backtrail import Agent, ScriptedModel, call

agent = Agent(ScriptedModel([call("think", thought="Easy."), "Hello!"]), tools=["think"])


async def main() -> None:
    async for update in agent.astream("Say hello."):
        print(update.kind, update.text if update.kind == "delta" else "")


asyncio.run(main())
agent.run("Say hello.", on_event=lambda update: print(update.kind, end=" "))
