"""From a model's response to the reply that is logged."""

from backtrail.events.kinds import Briefing, Reply
from backtrail.events.traits import Traits
from backtrail.llm.wire import Response


def read_reply(response: Response, briefing: Briefing, traits: Traits) -> Reply:
    return Reply(
        model=traits.model,
        text=response.text,
        reasoning=response.reasoning,
        calls=response.calls,
        carry=response.carry,
        cut_off=response.cut_off,
    )
