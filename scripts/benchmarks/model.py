"""A scripted model on loopback that times its callers. It runs in a process of its own.

A caller's base URL is /NAME/STEPS/DELAY/v1. It is sent STEPS commands that each print 2 KB, then
told to finish. A step's time runs from the end of a reply to the end of the next request.
"""

import json
import multiprocessing
import socket
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import anyio
from aiohttp import web

_SHELLS = ("execute_bash", "terminal", "bash")


@dataclass
class Timings:
    """`first` and `last` are by the wall clock, so that other processes can compare with them."""

    first: float = 0
    last: float = 0
    steps: list[float] = field(default_factory=list)
    shell: str = ""
    issued: int = 0


@dataclass(frozen=True)
class Model:
    origin: str

    def url(self, name: str, steps: int, delay: float = 0) -> str:
        return f"{self.origin}/{name}/{steps}/{delay}/v1"

    def timings(self, name: str) -> Timings:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.origin}/{name}") as answer:
            return Timings(**json.load(answer))


@contextmanager
def scripted_model() -> Iterator[Model]:
    with socket.create_server(("127.0.0.1", 0), backlog=256) as listener:
        server = multiprocessing.get_context("fork").Process(target=_serve, args=(listener,))
        server.start()
        try:
            yield Model(f"http://127.0.0.1:{listener.getsockname()[1]}")
        finally:
            server.kill()
            server.join()


def _serve(listener: socket.socket) -> None:
    callers: dict[str, Timings] = {}

    async def answer(request: web.Request) -> web.Response:
        body = await request.read()
        arrived = time.time()
        caller = callers.setdefault(request.match_info["name"], Timings(first=arrived))
        if caller.last:
            caller.steps.append(arrived - caller.last)
        if not caller.shell:
            offered = [tool["function"]["name"] for tool in json.loads(body)["tools"]]
            caller.shell = next(name for name in _SHELLS if name in offered)
        await anyio.sleep(float(request.match_info["delay"]))
        message = _next_message(caller, int(request.match_info["steps"]), body)
        streamed = b'"stream":true' in body or b'"stream": true' in body
        response = _render(message, len(body) // 4, streamed)
        caller.last = time.time()
        return response

    async def report(request: web.Request) -> web.Response:
        return web.json_response(asdict(callers[request.match_info["name"]]))

    app = web.Application(client_max_size=2**30)
    app.add_routes(
        [
            web.post("/{name}/{steps}/{delay}/v1/chat/completions", answer),
            web.get("/{name}", report),
        ]
    )
    web.run_app(app, sock=listener, print=None, access_log=None)


def _next_message(caller: Timings, steps: int, body: bytes) -> dict[str, Any]:
    if b'"tools"' not in body:
        return {"role": "assistant", "content": "A scripted summary."}
    caller.issued += 1
    start = 1000 + caller.issued % 8000
    name, arguments = caller.shell, {"command": f"seq {start} {start + 409}"}
    if caller.issued > steps and caller.shell == "bash":
        arguments = {"command": "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"}
    elif caller.issued > steps:
        name, arguments = "finish", {"message": "Done."}
    function = {"name": name, "arguments": json.dumps(arguments)}
    call = {"index": 0, "id": f"call_{caller.issued}", "type": "function", "function": function}
    return {"role": "assistant", "content": "Next.", "tool_calls": [call]}


def _render(message: dict[str, Any], prompt: int, streamed: bool) -> web.Response:
    reason = "tool_calls" if "tool_calls" in message else "stop"
    choice = {"index": 0, "delta" if streamed else "message": message, "finish_reason": reason}
    completion = {
        "id": "scripted",
        "object": "chat.completion.chunk" if streamed else "chat.completion",
        "created": 1,
        "model": "scripted",
        "choices": [choice],
        "usage": {"prompt_tokens": prompt, "completion_tokens": 20, "total_tokens": prompt + 20},
    }
    if not streamed:
        return web.json_response(completion)
    text = f"data: {json.dumps(completion)}\n\ndata: [DONE]\n\n"
    return web.Response(text=text, content_type="text/event-stream")
