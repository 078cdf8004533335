"""Keeping a command's start short, and saying why when it cannot be."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

from .._support.console import say

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextmanager
def rare_collections() -> Iterator[None]:
    """Spare the garbage collector most of its passes over the libraries' own objects.

    Those live as long as the process. Looking through them again and again while they are imported,
    and once more at exit, would take a third of a small run.
    """
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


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
