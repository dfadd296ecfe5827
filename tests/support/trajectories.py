"""Small runs in other tools' formats, written for these tests."""

import base64
import json

PNG = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)
PNG_URL = f"data:image/png;base64,{base64.b64encode(PNG).decode()}"


def save(path, value):
    path.write_text(json.dumps(value, indent=1, ensure_ascii=False), encoding="utf-8")
    return path


def response(number, *calls, text=None):
    message = {"role": "assistant", "content": text, "tool_calls": list(calls) or None}
    usage = {"prompt_tokens": 100 * number, "completion_tokens": 10}
    return {"id": f"r{number}", "model": "m", "choices": [{"message": message}], "usage": usage}


def tool_call(call_id, name, **arguments):
    return {"id": call_id, "function": {"name": name, "arguments": json.dumps(arguments)}}


def mini_1(*steps):
    """Each step is a command and what it printed."""
    messages = [{"role": "system", "content": "Help."}, {"role": "user", "content": "Fix café."}]
    for command, output in steps:
        messages += [
            {"role": "assistant", "content": f"Next.\n\n```bash\n{command}\n```"},
            {"role": "user", "content": f"<returncode>0</returncode>\n<output>\n{output}</output>"},
        ]
    info = {"exit_status": "LimitsExceeded", "config": {"environment": {"cwd": "/testbed"}}}
    return {"trajectory_format": "mini-swe-agent-1", "info": info, "messages": messages}


def mini_2():
    def reply(number, **commands):
        calls = [tool_call(name, "bash", command=command) for name, command in commands.items()]
        extra = {"response": response(number, *calls), "cost": 0.25, "timestamp": 1.7e9 + number}
        return {"role": "assistant", "content": None, "tool_calls": calls, "extra": extra}

    def result(call_id, code, output):
        extra = {"raw_output": output, "returncode": code}
        return {"role": "tool", "tool_call_id": call_id, "content": "(dressed)", "extra": extra}

    rejected = {"interrupt_type": "FormatError", "response": response(2, text="Hm."), "cost": 0.5}
    return {
        "trajectory_format": "mini-swe-agent-1.1",
        "info": {"exit_status": "Submitted", "model_stats": {"instance_cost": 1.0}},
        "messages": [
            {"role": "system", "content": "Help."},
            {"role": "user", "content": [{"type": "image_url", "image_url": {"url": PNG_URL}}]},
            reply(1, a="echo one", b="false"),
            result("b", 1, ""),
            result("a", 0, "one\n"),
            {"role": "user", "content": "No tool calls found.", "extra": rejected},
            reply(3, c="echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"),
            {"role": "exit", "content": "", "extra": {"exit_status": "Submitted"}},
        ],
    }


def openhands_v0():
    calls = [tool_call("a", "execute_bash", command="mkdir d"), tool_call("b", "browser", code="x")]

    def action(number, name, call_id, **args):
        origin = {"tool_call_id": call_id, "total_calls_in_response": 2}
        return {
            "id": number,
            "source": "agent",
            "action": name,
            "args": args,
            "tool_call_metadata": origin | {"model_response": response(1, *calls, text="Both.")},
            "llm_metrics": {"accumulated_cost": 0.125},
        }

    shell = {"metadata": {"exit_code": 0, "working_dir": "/workspace"}}
    task = {"action": "message", "args": {"content": "Go."}, "timestamp": "2025-01-02T03:04:05"}
    write = {"path": "/workspace/d/f", "content": "text\n"}
    return [
        {"id": 0, "source": "user", **task},
        action(1, "run", "a", command="mkdir d", is_input=False),
        {"id": 2, "cause": 1, "observation": "run", "content": "", "extras": shell},
        action(3, "browse_interactive", "b"),
        {"id": 4, "cause": 3, "observation": "browse", "content": "A page"},
        {"id": 5, "source": "agent", "action": "condensation", "args": {"summary": "So far."}},
        {"id": 6, "source": "agent", "action": "write", "args": write},
        {"id": 7, "cause": 6, "observation": "write", "content": ""},
        {"id": 8, "source": "agent", "action": "run", "args": {"command": "sleep 9"}},
    ]


def openhands_sdk():
    def event(kind, source, **fields):
        return {"kind": kind, "source": source, "timestamp": "2026-01-02T03:04:05", **fields}

    def action(call_id, tool, **arguments):
        fields = {"tool_name": tool, "tool_call_id": call_id, "action": arguments}
        return event("ActionEvent", "agent", llm_response_id="r1", **fields)

    seen = {"content": [{"type": "text", "text": "hi"}], "exit_code": 0}
    return [
        event("MessageEvent", "user", llm_message={"role": "user", "content": "Go."}),
        action("a", "terminal", command="echo hi", reset=False),
        action("b", "file_editor", command="create", path="/w/f", file_text="x"),
        event("ObservationEvent", "environment", tool_call_id="a", observation=seen),
        event("UserRejectObservation", "environment", tool_call_id="b", rejection_reason="No."),
        event("PauseEvent", "user"),
        event("MessageEvent", "agent", llm_response_id="r2", llm_message={"content": "Done."}),
    ]


def swe_agent(*steps):
    """Each step is an action, what came of it, and the file that was open."""
    turns = [
        {"action": action, "observation": seen, "state": {"working_dir": "/r", "open_file": path}}
        for action, seen, path in steps
    ]
    stats = {"instance_cost": 0.5, "tokens_sent": 900, "tokens_received": 100}
    history = [{"role": "system", "content": "Help."}, {"role": "user", "content": "Go."}]
    info = {"exit_status": "submitted", "model_stats": stats}
    return {"trajectory": turns, "history": history, "info": info}


def atif():
    calls = [
        {"tool_call_id": n, "function_name": "bash_command", "arguments": {"keystrokes": keys}}
        for n, keys in (("a", "cd /tmp\n"), ("b", "ls\n"))
    ]
    picture = {"type": "image", "source": {"media_type": "image/png", "path": "shot.png"}}
    steps = [
        {"source": "user", "message": [{"type": "text", "text": "Go."}, picture]},
        {
            "source": "agent",
            "message": "Look.",
            "tool_calls": calls,
            "extra": {"mood": 1},
            "observation": {"results": [{"content": "screen"}]},
            "metrics": {"prompt_tokens": 5, "completion_tokens": 1},
        },
    ]
    return {"schema_version": "ATIF-v1.6", "agent": {"name": "a", "version": "1"}, "steps": steps}


SAMPLES = {
    "mini-1": mini_1(("ls", "a\n")),
    "mini-2": mini_2(),
    "openhands-v0": openhands_v0(),
    "openhands-sdk": openhands_sdk(),
    "swe-agent": swe_agent(("create f", "", "n/a"), ("edit 1:1\nx\nend_of_edit", "", "/r/f")),
    "atif": atif(),
}
