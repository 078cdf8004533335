"""A cache that is bounded by the memory of its results, which grows steeply with the cutoff."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def remembered(
    most_bytes: float, size_of: Callable[[Result], int]
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """As `lru_cache`, but that the oldest results go once they all hold more than `most_bytes`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        results: OrderedDict[Hashable, Result] = OrderedDict()
        lock = threading.Lock()
        held = 0

        @wraps(function)
        def lookup(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            nonlocal held
            key = args, tuple(kwargs.items())
            with lock:
                if key in results:
                    results.move_to_end(key)
                    return results[key]
            result = function(*args, **kwargs)
            with lock:
                held += 0 if key in results else size_of(result)
                results[key] = result
                while held > most_bytes:
                    held -= size_of(results.popitem(last=False)[1])
            return result

        return lookup

    return decorate
