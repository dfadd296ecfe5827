"""Recorded replies and errors, each served in its provider's own protocol."""

import json

import pytest

from backtrail.events.values import Tokens
from tests.llm.calling import ask
from tests.llm.recordings import exchanges

GEMINI = "gemini/gemini-3-pro-preview"
DEEPSEEK = "deepseek/deepseek-reasoner"
GROQ = "groq/openai/gpt-oss-120b"
OPENROUTER = "openrouter/anthropic/claude-haiku-4.5"

# The recording, its model, and the calls and tokens of its first reply.
REPLIES = [
    ("anthropic_parallel_tools", "anthropic/claude-haiku-4-5", 4, Tokens(input=423, output=202)),
    ("anthropic_thinking_tool", "anthropic/claude-sonnet-4-0", 1, Tokens(input=398, output=155)),
    (
        "anthropic_stream_thinking_tool",
        "anthropic/claude-haiku-4-5-20251001",
        1,
        Tokens(input=598, output=92, reasoning=53),
    ),
    (
        "deepseek_reasoning_tool",
        DEEPSEEK,
        1,
        Tokens(input=563, output=116, cache_read=512, reasoning=60),
    ),
    ("gemini_stream_tool_signature", GEMINI, 1, Tokens(input=29, output=212, reasoning=202)),
    ("openai_chat_stream_tool", "openai/gpt-4o-mini", 1, Tokens(input=53, output=15)),
    (
        "openai_responses_reasoning_tool",
        "openai/responses/gpt-5",
        1,
        Tokens(input=124, output=1926, reasoning=1792),
    ),
    ("openai_responses_stream_tool", "openai/responses/gpt-4o", 1, Tokens(input=255, output=16)),
    ("error_groq_tool_use_failed", GROQ, 1, None),
]


def on_each_wire(rows):
    return [
        pytest.param(wire, *row, id=f"{row[0]}-{wire}")
        for row in rows
        for wire in ("litellm", "direct")
        if wire == "litellm" or not row[1].startswith(("anthropic", "gemini", "openai/responses"))
    ]


@pytest.mark.parametrize(("wire", "name", "model", "calls", "tokens"), on_each_wire(REPLIES))
def test_replies_are_read(endpoint, wire, name, model, calls, tokens):
    first, *_, last = exchanges(f"{name}.yaml")
    response = ask(endpoint, first.answer, model=model, wire=wire)
    assert (len(response.calls), response.tokens) == (calls, tokens)
    heard = []
    response = ask(endpoint, last.answer, model=model, wire=wire, heard=heard)
    assert response.text and response.text == "".join(heard) and response.id and not response.calls


@pytest.mark.parametrize(
    ("wire", "name", "model", "kind", "window", "wait"),
    on_each_wire(
        [
            ("error_anthropic_context.yml", "anthropic/claude-haiku-4-5", "overflow", 200000, None),
            ("error_openai_context.yml", "openai/responses/gpt-5-nano", "overflow", None, None),
            ("error_openrouter_context.yml", OPENROUTER, "overflow", 200000, None),
            ("error_openrouter_429.yaml", OPENROUTER, "rate_limit", None, None),
            ("error_gemini_429.yml", "gemini/gemini-2.5-flash", "rate_limit", None, 48),
        ]
    ),
)
def test_errors_are_classed(endpoint, wire, name, model, kind, window, wait):
    error = ask(endpoint, exchanges(name)[0].answer, model=model, wire=wire)
    assert (error.kind, error.window, error.charged) == (kind, window, False)
    assert error.retry_after == wait
    assert len(endpoint.requests) == 1


def thinking_in(value):
    """Every piece of thinking, signature and reasoning in a request, in order."""
    match value:
        case {"type": "thinking" | "redacted_thinking"}:
            return [value]
        case {"type": "reasoning"}:
            return [(value["id"], value["encrypted_content"], value["summary"])]
        case {"thoughtSignature": signature}:
            # One client writes base64 for URLs, and Google takes both alphabets.
            return [signature.replace("-", "+").replace("_", "/")]
        case {"reasoning_content": str(text)} | {"reasoning": str(text)}:
            return [text] if text else []
        case {"role": "assistant", "content": str(text)} if text.startswith("<think>"):
            return [text.removeprefix("<think>\n").removesuffix("\n</think>")]
        case dict():
            return thinking_in(list(value.values()))
        case list():
            return [found for item in value for found in thinking_in(item)]
    return []


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize(("wire", "name", "model"), on_each_wire([row[:2] for row in REPLIES]))
def test_the_follow_up_carries_what_the_recorded_one_does(
    backtrail, endpoint, workspace, wire, name, model, resumed
):
    recorded = exchanges(f"{name}.yaml")
    endpoint.replies = [exchange.answer for exchange in recorded]
    start = ["--model", model, "--base-url", endpoint.url, "--wire", wire, "--sandbox", "local"]
    steps = len(recorded)
    backtrail("run", "Go", *start, "--workspace", workspace, "--max-steps", 1 if resumed else steps)
    if resumed:
        assert len(endpoint.requests) == 1
        backtrail("resume", "last", "--max-steps", steps)
    assert len(endpoint.requests) >= steps
    for ours, theirs in zip(endpoint.requests, recorded, strict=False):
        assert thinking_in(ours) == thinking_in(theirs.request)
    assert backtrail("verify", "last").status == 0


@pytest.mark.parametrize(("name", "model"), [REPLIES[n][:2] for n in (1, 3, 4, 6)])
def test_another_model_is_sent_none_of_it(backtrail, endpoint, workspace, name, model):
    first, second, *_ = exchanges(f"{name}.yaml")
    endpoint.replies = [first.answer]
    start = ["--model", model, "--base-url", endpoint.url, "--sandbox", "local"]
    backtrail("run", "Go", *start, "--workspace", workspace, "--max-steps", 1)
    backtrail("resume", "last", *endpoint.flags, "--max-steps", 2)
    assert thinking_in(second.request)
    reply = next(m for m in endpoint.requests[1]["messages"] if m["role"] == "assistant")
    assert set(reply) == {"role", "content", "tool_calls"}
    assert "signature" not in json.dumps(reply)
