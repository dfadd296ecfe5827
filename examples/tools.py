"""Typed tools. The replies are scripted: give a model's name instead to run it live."""

import msgspec

from backtrail import Agent, ScriptedModel, call, tool


@tool
def add(a: int, b: int = 1) -> int:
    """Add two numbers.

    Args:
        a: The first.
        b: The second.
    """
    return a + b


class Convert(msgspec.Struct):
    """Convert Celsius to Fahrenheit."""

    celsius: float

    async def __call__(self) -> float:
        return self.celsius * 9 / 5 + 32


model = ScriptedModel([[call("add", a=41), call("Convert", celsius=42)], "42, which is 107.6 °F."])
agent = Agent(model, tools=[add, Convert], parallel_calls=True)
print(agent.run("What is 41 + 1, and that many degrees in Fahrenheit?").text)

# With no model and no loop:
print(add(1, 2), agent.call_tool("Convert", celsius=100).output)
