from backtrail.events.kinds import Action, Observation, Reply
from backtrail.events.values import Call
from backtrail.prompts.history import Turn

LOOK = Call(name="look", arguments='{"at": "x",}', id="c0")


def turn(first_id, calls=(LOOK,), output="seen", images=(), stale=False, **reply):
    """A complete turn whose events have ids from `first_id` on."""
    built = Turn(Reply(id=first_id, calls=tuple(calls), **reply), stale=stale)
    for index, call in enumerate(calls):
        action_id = first_id + 1 + index
        action = Action(
            id=action_id, cause=first_id, index=index, tool=call.name, arguments={"at": "x"}
        )
        result = Observation(cause=action_id, output=output, images=images)
        built = built.started(action).answered(result)
    return built
