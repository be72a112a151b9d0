"""The package's cache."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import TypeVar

from cachetools import LRUCache, cached
from cachetools.keys import hashkey

_Result = TypeVar("_Result")


def memoized(
    function: Callable[..., _Result], size: int, key: Callable[..., Hashable] = hashkey
) -> Callable[..., _Result]:
    """`function`, with its `size` most recently used results kept. Threads may share it."""
    return cached(LRUCache(size), key, Lock())(function)
