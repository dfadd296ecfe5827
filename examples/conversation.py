"""Follow-ups, stepping, and reopening a run. The replies are scripted."""

from backtrail import Agent, ScriptedModel, call


def stock(item: str) -> int:
    """How many of an item are in stock."""
    return 7


agent = Agent(ScriptedModel([call("stock", item="bolts"), "Seven.", "Bolts."]), tools=[stock])

with agent.conversation() as conversation:
    conversation.add("How many bolts do we have?", context="The user is in the Oslo warehouse.")
    while (result := conversation.advance()) is None:
        print("pending:", [(pending.tool, pending.arguments) for pending in conversation.pending])
    print(result.text)

with agent.reopen(result.run_id) as conversation:  # This could be another process, days later.
    print(conversation.send("What did I ask about?").text)
