"""How many threads and vector lanes to use, and holding the linear algebra libraries to one."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

WIDTH = 8
"""The doubles in a vector of `simd`."""

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0


def default_threads(own_variable: str = "NUMBA_NUM_THREADS") -> int:
    """The cores that this process may use, or fewer if a library's variable or OpenMP's says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for variable in (own_variable, "OMP_NUM_THREADS"):
        if (limit := os.environ.get(variable, "")).isdecimal() and int(limit):
            return min(int(limit), cores or 1)
    return cores or 1


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - it has a library of its own, which must be loaded to be seen
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Small matrices are faster so, and sums do not then depend on the number of cores.

    The limit is the whole process's, and lasts until the last thread that wants it is done.
    """
    global _holders
    with _lock:
        if not _holders:
            _limits.enter_context(_controller().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()
