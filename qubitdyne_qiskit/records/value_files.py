"""A record's values as a CSV file, in digits that read back exactly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._support.files import PathLike, atomic_write

_ROWS_AT_A_TIME = 16_384


def write_values(
    path: PathLike, names: Sequence[str], columns: Sequence[np.ndarray], first: float | None = None
) -> None:
    """`columns` are real. `first` is a number to open every row with, and has the first name."""
    opening = [] if first is None else [repr(first)]
    row = ",".join(opening + ["{!r}"] * len(columns)) + "\n"
    with atomic_write(path) as file:
        file.write((",".join(names) + "\n").encode())
        for start in range(0, len(columns[0]), _ROWS_AT_A_TIME):
            pieces = [column[start : start + _ROWS_AT_A_TIME].tolist() for column in columns]
            file.write("".join(map(row.format, *pieces)).encode())
