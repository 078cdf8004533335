"""A progress bar on standard error that appears only when work turns out to be long."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeAlias

from .console import printable, say

if TYPE_CHECKING:
    from rich.progress import Progress

Advance: TypeAlias = Callable[[float], None]

_hidden = ContextVar("hidden", default=False)
_PATIENCE_SECONDS = 2.0
_LOG_INTERVAL_SECONDS = 10.0


class _Bar:
    """A live bar on a terminal, and a line now and then in a log or a notebook."""

    def __init__(self, description: str, total: float, patience: float) -> None:
        self.description = printable(description, sys.stderr)
        self.total = total
        self.done = 0.0
        self.started = time.monotonic()
        self.live = sys.stderr is not None and sys.stderr.isatty()
        self.due = self.started + (patience if self.live else _LOG_INTERVAL_SECONDS)
        self.display: Progress | None = None

    def advance(self, amount: float) -> None:
        self.done += amount
        now = time.monotonic()
        if self.display is not None:
            self.display.update(self.display.task_ids[0], completed=self.done)
        elif now >= self.due and self.live:
            self.display = _new_display()
            self.display.add_task(self.description, total=self.total, completed=int(self.done))
            self.display.start()
        elif now >= self.due:
            self.due = now + _LOG_INTERVAL_SECONDS
            share = self.done / self.total if self.done < self.total else 1.0
            say(f"{self.description}: {share:.0%} in {now - self.started:.0f} s")


def _new_display() -> Progress:
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),  # it may hold a file's name
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
    )


@contextmanager
def progress_bar(description: str, total: float, show: bool | None = None) -> Iterator[Advance]:
    """Yield a function to call with each amount of work done.

    `show` is True for a bar at once, False for none, and `None` for one after two seconds.
    """
    if show is False or _hidden.get():
        yield lambda amount: None
        return
    bar = _Bar(description, total, 0.0 if show else _PATIENCE_SECONDS)
    bar.advance(0)
    try:
        yield bar.advance
    finally:
        if bar.display is not None:
            bar.display.stop()


@contextmanager
def hidden_progress() -> Iterator[None]:
    """For a step of some larger work, which has a bar of its own."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)
