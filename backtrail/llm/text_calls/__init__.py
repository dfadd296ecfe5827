"""Tool calls as text, for models that have no native ones."""

from backtrail.llm.text_calls.writing import as_text, stop_words, write_call, write_result

__all__ = ["as_text", "stop_words", "write_call", "write_result"]
