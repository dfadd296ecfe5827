"""The conversation as the model is shown it."""

import msgspec
from msgspec.structs import replace

from backtrail.events.kinds import Action, Notice, Observation, Reply, UserMessage


class Turn(msgspec.Struct, frozen=True):
    """A reply with, at each call's index, the action that it became and that action's result.

    It is `stale` once what came before it has been changed, by condensation or a new briefing.
    """

    reply: Reply
    actions: dict[int, Action] = {}
    results: dict[int, Observation] = {}
    stale: bool = False

    @property
    def id(self) -> int:
        return self.reply.id

    @property
    def complete(self) -> bool:
        return len(self.results) >= len(self.reply.calls)

    def pairs(self) -> list[tuple[Action, Observation]]:
        """The calls that have a result, in call order."""
        return [(self.actions[index], self.results[index]) for index in sorted(self.results)]

    def started(self, action: Action) -> "Turn":
        return replace(self, actions=self.actions | {action.index: action})

    def answered(self, result: Observation) -> "Turn":
        found = {i: result for i, action in self.actions.items() if action.id == result.cause}
        return replace(self, results=self.results | found)


Item = Turn | UserMessage | Notice
