"""Tool calls as text, for models that have no native ones."""

from backtrail.llm.text_calls.found import Flaw, TextCall, Written
from backtrail.llm.text_calls.reading import parse
from backtrail.llm.text_calls.writing import as_text, stop_words, write_call, write_result

__all__ = [
    "Flaw",
    "TextCall",
    "Written",
    "as_text",
    "parse",
    "stop_words",
    "write_call",
    "write_result",
]
