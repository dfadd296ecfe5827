"""An OpenAI-compatible chat endpoint on loopback, whose replies are scripted."""

import contextlib
import json
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Say:
    """A reply. Each call is (name, arguments), with arguments as a dict or as raw text."""

    text: str = ""
    calls: list = field(default_factory=list)
    finish_reason: str | None = None
    usage: dict | None = None


@dataclass
class Fail:
    status: int
    message: str
    headers: dict = field(default_factory=dict)


@dataclass
class Raw:
    """An answer given byte for byte. `body` is text, JSON, or an iterator of pieces of text.

    With `broken`, the connection is cut after it; with no `status`, before anything is said.
    """

    body: object = ""
    status: int | None = 200
    headers: dict = field(default_factory=dict)
    broken: bool = False


def sse(*events):
    return "".join(f"data: {e if isinstance(e, str) else json.dumps(e)}\n\n" for e in events)


def use(tool, text="", **arguments):
    return Say(text, [(tool, arguments)])


def bash(command, text="", **arguments):
    return use("execute_bash", text, command=command, **arguments)


def finish(message="Done."):
    return use("finish", message=message)


class Endpoint(ThreadingHTTPServer):
    """Gives `replies` in order, or whatever `answer(request)` returns. `requests` is all it got."""

    daemon_threads = True

    def __init__(self, replies=()):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.replies = list(replies)
        self.requests = []
        self.paths = []
        self.headers = []
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.flags = ["--model", "openai/scripted", "--base-url", self.url]
        self.settings = {"model": "openai/scripted", "base_url": self.url}

    def answer(self, request):
        return self.replies.pop(0) if self.replies else Fail(400, "The script has ended.")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def assert_valid(request):
    """What providers insist on: each call is followed by its one result, and nothing is empty."""
    waiting, seen = [], set()
    for message in request["messages"]:
        if message["role"] == "tool":
            assert waiting and message["tool_call_id"] == waiting.pop(0)
        else:
            assert not waiting, "a call has no result"
        assert message.get("content") or message.get("tool_calls")
        for call in message.get("tool_calls") or ():
            assert call["id"] not in seen
            assert isinstance(json.loads(call["function"]["arguments"]), dict)
            seen.add(call["id"])
            waiting.append(call["id"])
    assert not waiting
    assert request["messages"][-1]["role"] != "assistant"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):  # Tests kill their clients.
            super().handle()

    def do_POST(self):
        length = int(self.headers["Content-Length"])
        if len(body := self.rfile.read(length)) < length:
            return
        request = json.loads(body)
        self.server.paths.append(self.path)
        self.server.headers.append(self.headers)
        self.server.requests.append(request)
        reply = self.server.answer(request)
        if isinstance(reply, Raw):
            self._send_raw(reply)
        elif isinstance(reply, Fail):
            error = json.dumps({"error": {"message": reply.message}})
            self._send(reply.status, "application/json", error, reply.headers)
        else:
            chunks = _chunks(reply, len(body), len(self.server.requests))
            self._send(200, "text/event-stream", sse(*chunks, "[DONE]"), {})

    def _send_raw(self, reply):
        self.close_connection = reply.broken or reply.status is None
        if reply.status is None:
            return
        body = json.dumps(reply.body) if isinstance(reply.body, dict | list) else reply.body
        self.send_response_only(reply.status)
        for name, value in {"Transfer-Encoding": "chunked", **reply.headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        for piece in filter(None, [body] if isinstance(body, str | bytes) else body):
            data = piece if isinstance(piece, bytes) else piece.encode()
            self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))
        if not reply.broken:
            self.wfile.write(b"0\r\n\r\n")

    def _send(self, status, content_type, text, headers):
        body = text.encode()
        self.send_response(status)
        for name, value in {
            "Content-Type": content_type,
            "Content-Length": len(body),
            **headers,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def _chunks(reply, request_size, number):
    envelope = {
        "id": f"reply-{number}",
        "object": "chat.completion.chunk",
        "created": 1,
        "model": "scripted",
    }
    half = len(reply.text) // 2
    deltas = [{"role": "assistant", "content": reply.text[:half]}, {"content": reply.text[half:]}]
    for index, (name, arguments) in enumerate(reply.calls):
        text = arguments if isinstance(arguments, str) else json.dumps(arguments)
        function = {"name": name, "arguments": text}
        call = {"index": index, "id": f"c{index}", "type": "function", "function": function}
        deltas.append({"tool_calls": [call]})
    for delta in deltas:
        yield envelope | {"choices": [{"index": 0, "delta": delta}]}
    reason = reply.finish_reason or ("tool_calls" if reply.calls else "stop")
    yield envelope | {"choices": [{"index": 0, "delta": {}, "finish_reason": reason}]}
    usage = {"prompt_tokens": request_size // 4, "completion_tokens": 20} | (reply.usage or {})
    usage["total_tokens"] = usage["prompt_tokens"] + usage["completion_tokens"]
    yield envelope | {"choices": [], "usage": usage}
