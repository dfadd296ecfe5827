"""Valid inputs for each target, from which the fuzzer starts."""

import json
import re

from backtrail.llm.text_calls import write_call
from tests.support.needs import DATA, ROOT

_CALL = {"command": "create", "path": "a", "file_text": "x </parameter> ]]> </json>\n"}


def seeds(target):
    match target:
        case "log":
            stored = (ROOT / "tests" / "releases").glob("*/events.jsonl")
            return [re.sub(rb',"sum":"\w{8}"', b"", _short(log.read_bytes())) for log in stored]
        case "text_calls":
            calls = [write_call("str_replace_editor", _CALL, form) for form in ("xml", "json")]
            return [text.encode() for text in (*calls, '{"command": "ls", "timeout": "5",}')]
        case "shell":
            return [b"a\x1b[31mred\x1b[0m\r50%\r\n\x1ekeydone 0\0\x1b]0;title\x07b\bc"]
    runs = [path for path in (DATA / "runs").glob("*/*") if path.suffix in (".json", ".traj")]
    documents = [json.dumps(json.loads(path.read_bytes())).encode() for path in runs]
    for directory in (DATA / "runs" / "openhands-sdk").glob("*"):
        events = (json.dumps(json.loads(p.read_bytes())) for p in sorted(directory.iterdir()))
        documents.append("\n".join(events).encode())
    return [_short(document) for document in documents] or [b"{}"]


def _short(lines):
    """Long strings and lists only slow the fuzzer down."""

    def trim(value):
        match value:
            case str():
                return value if len(value) < 120 else value[:60] + value[-60:]
            case list():
                return [trim(item) for item in value[:8]]
            case dict():
                return {key: trim(item) for key, item in value.items()}
        return value

    compact = (
        json.dumps(trim(json.loads(line)), separators=(",", ":")) for line in lines.splitlines()
    )
    return "\n".join(compact).encode()
