"""JSON Schema for a tool's arguments, in the plain form that every provider accepts."""

from typing import Any

import msgspec


def schema_of(arguments: type[msgspec.Struct]) -> dict[str, Any]:
    schema = msgspec.json.schema(arguments)
    definitions = schema.pop("$defs")
    plain: dict[str, Any] = _simplify(schema, definitions, ())
    plain.pop("description", None)
    return plain


def _simplify(schema: Any, definitions: dict[str, Any], inside: tuple[str, ...]) -> Any:
    """Inline references, drop titles, and write "X or null" as X: the field is optional anyway."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: value for key, value in schema.items() if key != "title"}
    if reference := schema.pop("$ref", None):
        name = reference.rpartition("/")[2]
        if name in inside:
            return {"type": "object", **schema}
        return _simplify(definitions[name] | schema, definitions, (*inside, name))
    if "default" in schema and schema["default"] is None:
        del schema["default"]
        choices = [c for c in schema.pop("anyOf", ()) if c != {"type": "null"}]
        if choices:
            choice = choices[0] if len(choices) == 1 else {"anyOf": choices}
            return _simplify(choice | schema, definitions, inside)
    if "enum" in schema and all(isinstance(value, str) for value in schema["enum"]):
        schema["type"] = "string"
    for key, value in schema.items():
        if key == "properties":
            schema[key] = {name: _simplify(s, definitions, inside) for name, s in value.items()}
        elif key in ("anyOf", "prefixItems"):
            schema[key] = [_simplify(s, definitions, inside) for s in value]
        elif key in ("items", "additionalProperties"):
            schema[key] = _simplify(value, definitions, inside)
    return schema
