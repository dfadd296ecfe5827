"""A handoff and a delegate. The replies are scripted."""

from backtrail import Agent, ScriptedModel, call

clerk = Agent(
    ScriptedModel(["Order 17 was paid twice."]), name="clerk", description="Reads orders."
)
billing = Agent(
    ScriptedModel([call("delegate_to_clerk", task="Check order 17."), "You will be refunded."]),
    name="billing",
    description="Handles charges and refunds.",
    delegates=[clerk],
)
desk = Agent(ScriptedModel([call("transfer_to_billing")]), handoffs=[billing], max_cost=1)

result = desk.run("I was charged twice for order 17.")
print(result.text, f"(see: backtrail show {result.run_id})")
