"""Keeping a command's start short."""

from __future__ import annotations

import atexit
import gc
import os

_OBJECTS_BEFORE_COLLECTING = 600_000  # a small run makes about 400,000
_USUAL_THRESHOLDS = gc.get_threshold()


def put_off_garbage_collection() -> None:
    """Have the collector's first pass wait until the libraries are loaded, and skip its last.

    Their objects live as long as the process. Looking through them again and again while they are
    imported, and once more at exit, would take a third of a small run.
    """
    gc.set_threshold(_OBJECTS_BEFORE_COLLECTING)
    if _collect_as_usual not in gc.callbacks:
        gc.callbacks.append(_collect_as_usual)
        atexit.register(gc.freeze)


def _collect_as_usual(*_: object) -> None:
    gc.set_threshold(*_USUAL_THRESHOLDS)


def keep_blas_threads_from_spinning() -> None:
    """Idle, each would hold a core for 2²⁶ cycles or more, starting while the libraries load."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
