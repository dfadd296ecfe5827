"""Guardrails and a typed answer. The replies are scripted."""

from dataclasses import dataclass

from backtrail import Agent, Refusal, ScriptedModel, length_guardrail, pattern_guardrail


@dataclass
class Triage:
    team: str
    urgent: bool


def on_topic(text: str) -> Refusal | None:
    return Refusal("We only take bug reports.") if "recipe" in text else None


agent = Agent(
    ScriptedModel(["Billing, I think.", '{"team": "billing", "urgent": true}']),
    input_guardrails=[on_topic, pattern_guardrail(r"\b\d{16}\b", replacement="[card]")],
    output_guardrails=[length_guardrail(500)],
    output_type=Triage,
)
print(agent.run("Card 4242424242424242 was charged twice.").output)
print(agent.run("A recipe for soup, please.").reason)
