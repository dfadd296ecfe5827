"""The one place that builds a request. It reads no template, so a past request can be rebuilt."""

from collections.abc import Callable, Sequence

import msgspec

from backtrail.events.kinds import Briefing, Observation
from backtrail.events.traits import Traits
from backtrail.llm.wire import Message, Request
from backtrail.prompts.history import Item, Turn


def build_request(
    briefing: Briefing, history: Sequence[Item], traits: Traits, read_blob: Callable[[str], bytes]
) -> Request:
    """Every turn in `history` is complete."""
    messages: list[Message] = [{"role": "system", "content": briefing.system}]
    for item in history:
        if isinstance(item, Turn):
            messages += _turn(item)
        else:
            messages.append({"role": "user", "content": item.text})
    tools = [{"type": "function", "function": msgspec.to_builtins(t)} for t in briefing.tools]
    return Request(messages=messages, tools=tools)


def result_text(result: Observation) -> str:
    return "\n".join(part for part in (result.output.rstrip("\n"), result.note) if part)


def _turn(turn: Turn) -> list[Message]:
    reply: Message = {"role": "assistant", "content": turn.reply.text or None}
    results: list[Message] = []
    for action, result in turn.pairs():
        call_id = f"call_{action.id}"
        function = {
            "name": action.tool,
            "arguments": msgspec.json.encode(action.arguments).decode(),
        }
        reply.setdefault("tool_calls", []).append(
            {"id": call_id, "type": "function", "function": function}
        )
        results.append({"role": "tool", "tool_call_id": call_id, "content": result_text(result)})
    return [reply, *results]
