"""Reads replies in the protocols that most providers speak, streamed or whole.

LiteLLM's own readers make up what is missing (token counts, a reason for finishing), which would
hide a broken stream and bend the budget. These keep to what the provider sent.
"""

import re

from backtrail.llm.protocols.anthropic import AnthropicReader
from backtrail.llm.protocols.chat import ChatReader
from backtrail.llm.protocols.gemini import GeminiReader
from backtrail.llm.protocols.reader import Reader
from backtrail.llm.protocols.responses import ResponsesReader

_BY_PATH: dict[str, type[Reader]] = {
    r"/chat/completions$": ChatReader,
    r"/responses$": ResponsesReader,
    r"/messages$|/publishers/anthropic/.*rawPredict$": AnthropicReader,
    r":(stream)?generateContent$": GeminiReader,
}


def reader_for(path: str) -> type[Reader] | None:
    matching = (reader for p, reader in _BY_PATH.items() if re.search(p, path, re.IGNORECASE))
    return next(matching, None)
