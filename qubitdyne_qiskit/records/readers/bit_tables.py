"""Measured bits in a text file: a bitstring on each line, or a column for each round."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._support.memory import require_memory
from ...model.checks import MAX_SHOTS, shown
from .tables import Table, read_table

_SCIENTIFIC = re.compile(r"\d([.,]\d+)?e\+?\d+", re.I)
_WORDS = {"true": "1", "false": "0"}
_SPREADSHEET_ADVICE = (
    "The bits cannot be recovered; go back to the original file, and import its column as text if "
    "it must pass through a spreadsheet"
)

Place = Callable[[int], str]
"""Where in its file a shot is."""


def read_bit_table(path: Path, rounds: int) -> np.ndarray | list[str]:
    """Numbers with a column for each round, or else a bitstring for each shot."""
    table = read_table(path, _numbers_its_columns, single_column=False)
    table = _in_header_order(table, rounds)
    numbered = _is_index(table)
    if table.width - numbered == rounds:
        cells = (
            [[_WORDS.get(cell.lower(), cell) for cell in row] for row in table.rows]
            if table.rows[0][-1].isalpha()
            else table.rows
        )
        table = Table(path, table.header, cells, table.lines)
        values = np.column_stack(
            [table.numbers(k) for k in range(table.width - rounds, table.width)]
        )
        check_outcomes(values, lambda row: f"{path}, line {table.lines[row]}")
        return values
    rows = [[cell.strip("'=\"[]") for cell in row[numbered:]] for row in table.rows]
    if all(sum(map(len, row)) == rounds for row in rows):  # one string, perhaps in groups
        rows = [["".join(row)] for row in rows]
    if len(rows[0]) > 2:
        raise ValueError(
            f"{path} has {table.width} columns, and the protocol has {rounds} rounds; it should "
            "hold a bitstring on each line, or a row for each shot with a column for each round"
        )
    fits = [sum(_could_be_bits(row[k], rounds) for row in rows) for k in range(len(rows[0]))]
    column = int(np.argmax(fits))
    strings = [row[column] for row in rows]
    if len(fits) == 2 and any(_SCIENTIFIC.fullmatch(",".join(row)) for row in rows):
        strings = [",".join(row) for row in rows]
    check_bitstrings(strings, rounds, lambda row: f"{path}, line {table.lines[row]}")
    if len(fits) == 1:
        return strings
    counts = table.numbers(numbered + 1 - column)
    if (wrong := (counts < 0) | (counts % 1 != 0) | (counts > MAX_SHOTS)).any():
        row = int(wrong.argmax())
        raise ValueError(
            f"{path}, line {table.lines[row]}: {counts[row]:g} is not a count of shots"
        )
    return repeated(strings, counts.astype(int).tolist())


def repeated(strings: list[str], counts: list[int]) -> list[str]:
    total = sum(counts)
    require_memory(total * (200 + 3 * len(strings[0])), f"{total:,} shots", "split the counts")
    return [text for text, count in zip(strings, counts, strict=True) for _ in range(count)]


def _numbers_its_columns(names: list[str]) -> bool:
    """Whether this is a header of 0, 1, 2, ..., which would otherwise pass for data."""
    digits = names[1:] if names and not names[0].isdigit() else names
    counting = ([str(k + first) for k in range(len(digits))] for first in (0, 1))
    return len(digits) > 2 and digits in counting


def _in_header_order(table: Table, rounds: int) -> Table:
    """The columns that a header numbers as r0, r1, ... does, in that order and without others."""
    header = table.header or []
    found = [(k, re.fullmatch(r"(\D+)(\d+)\]?", name)) for k, name in enumerate(header)]
    numbers = sorted((int(match[2]), k) for k, match in found if match)
    complete = [n for n, _ in numbers] in ([*range(rounds)], [*range(1, rounds + 1)])
    if not complete or any("count" in name.lower() for name in header):
        return table
    columns = [k for _, k in numbers]
    return Table(table.path, None, [[row[k] for k in columns] for row in table.rows], table.lines)


def _is_index(table: Table) -> bool:
    if table.width < 2 or (table.header and "count" in table.header[0].lower()):
        return False
    first = [row[0] for row in table.rows]
    counting = ([str(k + start) for k in range(len(first))] for start in (0, 1))
    return len(first) > 2 and first in counting


def _could_be_bits(text: str, rounds: int) -> bool:
    return bool(re.fullmatch(rf"(0b)?[01]{{{rounds}}}|0x[0-9a-f]+", text, re.I))


def check_bitstrings(strings: list[str], rounds: int, place: Place) -> None:
    row = next((k for k, text in enumerate(strings) if not _could_be_bits(text, rounds)), None)
    if row is None:
        return
    damaged = next((k for k, text in enumerate(strings) if _SCIENTIFIC.fullmatch(text)), None)
    if damaged is not None:
        raise ValueError(
            f"{place(damaged)}: {shown(strings[damaged])} is a bitstring that a spreadsheet has "
            f"rounded as a number. {_SPREADSHEET_ADVICE}"
        )
    text, lengths = strings[row], set(map(len, strings))
    if not re.fullmatch("[01]+", text):
        raise ValueError(
            f"{place(row)}: {shown(text)} is not a string of 0 and 1; correct or remove it"
        )
    if (
        len(lengths) > 1
        and max(lengths) <= rounds
        and not any(s[0] == "0" != s for s in strings if s)
    ):
        raise ValueError(
            f"{place(row)} has {len(text)} of {rounds} bits, and no line starts with 0: a "
            f"spreadsheet has dropped the leading zeros. {_SPREADSHEET_ADVICE}"
        )
    raise ValueError(f"{place(row)} has {len(text)} bits, and the protocol has {rounds} rounds")


def check_outcomes(values: np.ndarray, place: Place) -> None:
    if (wrong := ~np.isin(values, (0, 1, -1))).any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"{place(row)}: entry {column + 1} is {values[row, column]:g}, and outcomes must be 0 "
            "and 1, or +1 and -1; threshold the readout first"
        )
    if (values == 0).any() and (values == -1).any():
        zero, minus = (int((values == each).any(axis=1).argmax()) for each in (0, -1))
        raise ValueError(
            f"{place(zero)} has a 0 and {place(minus)} a -1; use 0 and 1, or +1 and -1"
        )
