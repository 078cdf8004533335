"""Writing tables in which a user's text stays text, and stays in its cell."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterable

from .files import PathLike, atomic_write


def write_csv(path: PathLike, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 with "\\n" line ends, atomically. `None` is an empty cell."""
    with atomic_write(path) as file:
        for row in itertools.chain([header], rows):
            file.write(_line(row).encode("utf-8", "backslashreplace"))


def _line(row: Iterable[object]) -> str:
    # The csv module quotes a line break only if it is part of the line end that it was given.
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(map(_cell, row))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _cell(value: object) -> object:
    """Text that a spreadsheet would take for a formula gets an apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
