"""Tables of numbers, as instruments, scripts and spreadsheets write them."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ..._support.progress import progress_bar
from ..._support.text import read_text
from ...model.checks import shown, warn

MAX_TABLE_BYTES = 1_000_000_000
_COMMENT_MARKS = ("#", "%", "//")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity|n/?a|null|none)|#(n/a|value!|div/0!|ref!|num!|name\?|null!)|#{3,}",
    re.I,
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!)|#{3,}[,;\t]")
_BITS = re.compile(r"0[xb][0-9a-f]+|true|false|['\[]+[01]+'?\]?|=\"[01]+\"", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})?")
_UNIT_AFTER_SPACE = re.compile(r"\s+(?=[(\[])")
_ANGLE_UNIT = re.compile(r"[(\[]?(m?rad(ians?)?|deg(rees?)?|°)[)\]]?", re.I)
_SAMPLED_LINES = 200

Line = tuple[int, str]


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, with the number of each row's line, for messages."""

    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def numbers(self, column: int) -> np.ndarray:
        cells = [row[column] for row in self.rows]
        joined = "\n".join(cells)
        if "," in joined:
            self._check_decimal_commas(cells)
        try:
            values = np.array(joined.replace(",", ".").split("\n"), float)
            if np.isfinite(values).all() and "_" not in joined:
                return values
        except ValueError:
            pass
        line, cell = next(
            (n, c) for n, c in zip(self.lines, cells, strict=True) if not _is_finite(c)
        )
        cause = f"is {shown(cell)}, which is not a finite number" if cell else "is empty"
        raise ValueError(
            f"{self.path}, line {line}: column {column + 1} {cause}; correct it, or remove the row"
        )

    def _check_decimal_commas(self, cells: list[str]) -> None:
        first = next(k for k, cell in enumerate(cells) if "," in cell)
        where = f"{self.path}, line {self.lines[first]}: the comma in {shown(cells[first])}"
        if any("." in cell for cell in cells):
            raise ValueError(f"{where} stands in a column with decimal points; use one kind only")
        if all(map(_THOUSANDS.fullmatch, cells)) and any(
            len(c) > 2 and "," not in c for c in cells
        ):
            raise ValueError(f"{where} may mark thousands or decimals; save without the marks")


def _is_finite(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and math.isfinite(float(cell.replace(",", ".")))


def _looks_like_data(cell: str) -> bool:
    return any(kind.fullmatch(cell) for kind in (_NUMBER, _MISSING, _BITS))


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], single_column: bool | None
) -> Table:
    """The rows under any title, comments and header.

    Args:
        path: The file.
        is_header: Whether a row of names is the expected header. It may stand in a comment.
        single_column: Whether lines such as "0,53" hold one number or two, if no header tells;
            `None` if the caller does not know either.
    """
    text = read_text(path, MAX_TABLE_BYTES).replace("−", "-").replace("\xa0", " ")
    body: list[Line] = []
    comments: list[Line] = []
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.lstrip(' \t"')
        if bare.startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(bare):
            comments.append((number, bare.lstrip("#%/ ")))
        elif bare.strip(' \t",;|'):
            body.append(
                (number, line.partition(" #")[0].partition("\t#")[0] if "# " in line else line)
            )
    if not body:
        raise ValueError(f"{path} holds no data")
    delimiter = _delimiter(body, comments, is_header, single_column, path)

    header, start = _find_header(path, body, comments, delimiter, is_header)
    if start == len(body):
        raise ValueError(f"{path} holds no rows of numbers")
    rows = []
    with progress_bar(f"Reading {path.name}", len(body) - start) as advance:
        for first in range(start, len(body), 100_000):
            rows += [_split(line, delimiter) for _, line in body[first : first + 100_000]]
            advance(100_000)
    return _rectangular(path, header, rows, [number for number, _ in body[start:]])


def _split(line: str, delimiter: str | None) -> list[str]:
    """The cells, without the empty ones at the end. A `delimiter` of `None` is any space."""
    if '"' in line:
        spaced = line if delimiter else " ".join(line.split())
        try:
            cells = next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names(line: str, delimiter: str | None) -> list[str]:
    return _split(line if delimiter else _UNIT_AFTER_SPACE.sub("", line), delimiter)


def _delimiter(
    body: list[Line],
    comments: list[Line],
    is_header: Callable[[list[str]], bool],
    single_column: bool | None,
    path: Path,
) -> str | None:
    """The mark that splits the last lines into the most numbers."""
    sample = [line for _, line in body[-_SAMPLED_LINES:]]

    def numbers(delimiter: str | None) -> int:
        return sum(_looks_like_data(cell) for line in sample for cell in _split(line, delimiter))

    marks: list[str | None] = [mark for mark in ";|\t" if any(mark in line for line in sample)]
    best = max([*marks, None], key=lambda mark: numbers(mark) * (1.3 if mark else 1))
    # Rows that are all numbers as they stand have decimal commas, if they have any.
    whole = [len(c) for line in sample if all(map(_looks_like_data, c := _split(line, best)))]
    if sum(width > 1 for width in whole) > len(sample) / 4 or numbers(",") <= numbers(best):
        return best
    if len(whole) < numbers(",") / 4:
        return ","
    # What is left looks like "0,53": one decimal number, or two whole ones.
    for _, line in sorted(body[:_SAMPLED_LINES] + comments[:_SAMPLED_LINES]):
        if is_header(names := _names(line, ",")):
            return "," if len(names) > 1 else best
    if single_column is not None:
        return best if single_column else ","
    raise ValueError(
        f"{path}, line {body[-1][0]}: {shown(body[-1][1])} may be one number with a decimal comma, "
        "or two whole numbers; add a header row, or say which columns the file has"
    )


def _find_header(
    path: Path,
    body: list[Line],
    comments: list[Line],
    delimiter: str | None,
    is_header: Callable[[list[str]], bool],
) -> tuple[list[str] | None, int]:
    """The header, if there is one, and where in `body` the data start."""
    leading = [_names(line, delimiter) for _, line in body[:_SAMPLED_LINES]]
    numeric = [len(cells) > 0 and all(map(_looks_like_data, cells)) for cells in leading]
    for index, names in enumerate(leading):
        below = leading[index + 1] if index + 1 < len(leading) else []
        if is_header(names) and not (is_header(below) and len(below) > len(names)):
            if len(below) <= len(names) and any(map(_ANGLE_UNIT.fullmatch, below)):
                return [
                    " ".join(pair) for pair in zip_longest(names, below, fillvalue="")
                ], index + 2
            return names, index + 1
        if numeric[index] and len(names) > 1:
            break
    # With no header to mark the end of the title, a row that holds a number is taken for data.
    width = len(_split(body[-1][1], delimiter))

    def is_data(cells: list[str]) -> bool:
        return any(map(_looks_like_data, cells if len(cells) == width and delimiter else cells[:1]))

    start = next((k for k, cells in enumerate(leading) if is_data(cells)), None)
    if start is None:
        raise ValueError(
            f"{path} holds no rows of numbers; line {body[0][0]} is {shown(body[0][1])}"
        )
    for (number, line), cells in zip(body[:start], leading, strict=False):
        if cells and _looks_like_data(cells[-1]):
            warn(f"{path}, line {number}: {shown(line)} is taken for a title, and not for data")
    above = leading[start - 1] if start else []
    if len(above) == width and all(len(name.split()) <= 4 for name in above):
        return above, start
    for number, line in comments[::-1]:
        for names in (_names(line, mark) for mark in (delimiter, ",", None)):
            if number < body[start][0] and len(names) == width and is_header(names):
                return names, start
    return None, start


def _rectangular(
    path: Path, header: list[str] | None, rows: list[list[str]], lines: list[int]
) -> Table:
    usual = int(np.bincount([len(row) for row in rows]).argmax())
    width = len(header) if header else usual
    for row, line in zip(rows, lines, strict=True):
        if len(row) > width or len(row) < usual:
            raise ValueError(
                f"{path}, line {line} has {len(row)} filled cell{'s' * (len(row) != 1)}, and "
                f"{'the header has' if header else 'most rows have'} {width}: a cell is "
                f"{'extra' if len(row) > width else 'empty or missing'}; correct or remove the row"
            )
        row += [""] * (width - len(row))
    spacers = [
        k for k in range(width) if not (header and header[k]) and not any(r[k] for r in rows)
    ]
    for row in [header or [""] * width, *rows] if spacers else []:
        for column in reversed(spacers):
            del row[column]
    return Table(path, header, rows, lines)
