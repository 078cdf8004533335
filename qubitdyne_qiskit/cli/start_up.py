"""Keeping a command's start short, and saying why when it cannot be."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

from .._support.console import say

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


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so if Numba starts to compile, which it does only when its cache has nothing."""
    from numba.core import event

    class Announcer(event.Listener):
        has_spoken = False

        def on_start(self, _: object) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                say("Compiling for this machine; it takes some seconds, and is kept for later runs")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
