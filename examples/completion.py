"""Single calls with a history. The replies are scripted."""

from backtrail import ScriptedModel, complete

model = ScriptedModel(["Oslo.", "About 700,000."])
first = complete("What is the capital of Norway?", model=model)
second = complete("How many people live there?", model=model, history=first.history)
print(second.text, len(second.history), second.usage)
