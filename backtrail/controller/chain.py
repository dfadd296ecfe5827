"""An immutable list that grows in constant time, so that the fold stays pure on long runs."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias, TypeVar

T = TypeVar("T")

# The newest entry, and the chain before it.
Chain: TypeAlias = "tuple[T, Chain[T]] | None"


def extend(chain: "Chain[T]", entries: Iterable[T]) -> "Chain[T]":
    for entry in entries:
        chain = (entry, chain)
    return chain


def newest_first(chain: "Chain[T]") -> Iterator[T]:
    while chain is not None:
        entry, chain = chain
        yield entry


def in_order(chain: "Chain[T]") -> list[T]:
    return list(newest_first(chain))[::-1]
