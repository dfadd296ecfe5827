"""Turns a call, as the model wrote it, into checked arguments or the reason to refuse it."""

from collections.abc import Mapping
from typing import Any

import msgspec

from backtrail.events.values import Call, Risk
from backtrail.tools.outcome import Note, note
from backtrail.tools.spec import Tool

RISK_FIELD = "security_risk"
_RISKS: dict[str, Risk] = {"LOW": "LOW", "MEDIUM": "MEDIUM", "HIGH": "HIGH"}


class Checked(msgspec.Struct, frozen=True, kw_only=True):
    """A call with a `problem` is not run. Its `arguments` are still an object, fit to send back."""

    tool: str
    arguments: dict[str, Any] = {}
    risk: Risk = "UNKNOWN"
    problem: Note | None = None


def offered_parameters(tool: Tool) -> dict[str, Any]:
    """The tool's schema as the model sees it."""
    if not tool.acts:
        return tool.parameters
    risk = {"type": "string", "enum": list(_RISKS)}
    return tool.parameters | {
        "properties": tool.parameters.get("properties", {}) | {RISK_FIELD: risk}
    }


def check_call(call: Call, tools: Mapping[str, Tool]) -> Checked:
    if call.cut_off:
        return Checked(tool=call.name, problem=note("calls.cut_off"))
    if not (tool := tools.get(call.name)):
        problem = note("calls.unknown_tool", name=call.name, known=list(tools))
        return Checked(tool=call.name, problem=problem)
    try:
        arguments = msgspec.json.decode(call.arguments or "{}", type=dict[str, Any])
    except ValueError as error:
        return Checked(tool=tool.name, problem=note("calls.invalid", problem=str(error)))
    risk = _RISKS.get(str(arguments.pop(RISK_FIELD, "")).upper(), "UNKNOWN")
    try:
        if tool.arguments_type:
            msgspec.convert(arguments, tool.arguments_type)
    except msgspec.ValidationError as error:
        problem = note("calls.invalid", problem=str(error))
        return Checked(tool=tool.name, arguments=arguments, risk=risk, problem=problem)
    return Checked(tool=tool.name, arguments=arguments, risk=risk)
