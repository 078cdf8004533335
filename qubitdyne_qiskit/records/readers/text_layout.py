"""How a text table is laid out: its separator, its titles, its header and its first row of data."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...model.checks import shown, warn
from ..numbering import families, numbered
from .angles import is_angle_unit, mentions_an_angle, stated_angle
from .cell_numbers import looks_like_data, number_in
from .contents import is_counter, is_ramp
from .named_arrays import Remark
from .names import TIME_UNITS, VALUE_UNITS, is_brief, meaning_of, split_unit

_COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!)|#{3,}[,;\t]")
_SPACE_BEFORE_UNIT = re.compile(
    r"\s+(?=[(\[][^\d+-])|(?<=\d) (?=deg|rad|°|pi\b)|\s+(?=[/=])|(?<=[/=])\s+"
)
_SPACED_COMPLEX = re.compile(r"(?<=\d) ([+-]) (?=[\d.]+(?:[eE][+-]?\d+)?[ij]\b)")
_WHOLE = re.compile(r"\d+")
# A line is judged by its start, which keeps that cheap however long it is.
JUDGED_CELLS = 64
_JUDGED_CHARACTERS = 8000


class Line(NamedTuple):
    """A line, and its number counted from 1."""

    number: int
    text: str


@dataclass
class Layout:
    """What the start and the end of a file say about all of it.

    Attributes:
        delimiter: `None` is any run of spaces.
        first_line: The number of the first line of data.
        width: The usual number of cells in a row, counted up to `JUDGED_CELLS`.
        needed: How many of them a row must have, to reach its last number.
        names: Of the columns, if there is a header.
        units: Of the first columns, if there is a row of them.
        remarks: The titles and comments above the data.
    """

    delimiter: str | None
    first_line: int
    width: int
    needed: int
    names: list[str] | None = None
    units: list[str] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)


def comment_in(line: str) -> str | None:
    """The comment's text, if the whole line is one."""
    bare = line[:_JUDGED_CHARACTERS].lstrip(' \t"')
    if not bare.startswith(_COMMENT_MARKS) or _SPREADSHEET_ERROR.match(bare):
        return None
    return line.lstrip(' \t"').lstrip("#%/ ").rstrip("\n")


def is_blank(line: str) -> bool:
    return not re.search(r'[^ \t",;|\n]', line)


def without_comment(line: str) -> tuple[str, str]:
    """The line up to a comment at its end, and that comment."""
    found = re.search(r"[ \t]#", line) if "# " in line else None
    return (line[: found.start()], line[found.end() :].strip()) if found else (line, "")


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells, without the empty ones at the end."""
    if delimiter is None and ("i" in line or "j" in line):
        line = _SPACED_COMPLEX.sub(r"\1", line)
    if '"' in line:
        spaced = line.rstrip("\n") if delimiter else " ".join(line.split())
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


def _judged(line: str, delimiter: str | None) -> list[str]:
    return split(line[:_JUDGED_CHARACTERS], delimiter)[:JUDGED_CELLS]


def _names_in(line: str, delimiter: str | None, width: int) -> list[str]:
    """Between spaces, a unit stays with its name, and a wider gap may be what parts the names."""
    if delimiter:
        return split(line, delimiter)
    joined = split(line if '"' in line else _SPACE_BEFORE_UNIT.sub("", line), None)
    if len(joined) != width:
        for other in (re.split(r"\s{2,}|\t", line.strip()), split(line, ",")):
            if len(other) == width and all(map(_is_known, other)):
                return other
    return joined


def _is_unit(cell: str) -> bool:
    bare = cell.strip("()[] ").lower()
    return bare in TIME_UNITS | VALUE_UNITS | {"-", "arb. units", "hz"} or is_angle_unit(cell)


def _could_be_a_name(cell: str) -> bool:
    """A title is longer, or gives a value after a colon, which a name does only for an angle."""
    gives_a_value = re.search(r"[:=](\s|$)|=", split_unit(cell)[0]) and not stated_angle(cell)
    return is_brief(cell) and not (gives_a_value and not cell.startswith("Unnamed: "))


def _is_damaged_number(cell: str) -> bool:
    """Such as "about 0.5" or "(0.5)", which must not pass for a name and be lost."""
    is_short = len(cell.split()) <= 2 and not re.search("[:=]", cell)
    return (
        is_short
        and bool(re.search(r"(?<![\w.])\d+[.,]\d+(?![\w.])", cell))
        and not (mentions_an_angle(cell) or stated_angle(cell))
    )


def _is_known(name: str) -> bool:
    if not _could_be_a_name(name) or looks_like_data(name):
        return False
    is_named = meaning_of(name).kind not in ("unknown", "blank")
    return is_named or mentions_an_angle(name) or numbered(name) is not None


def _is_plain_name(cell: str) -> bool:
    return _is_known(cell) and not meaning_of(cell).strange and not re.search(r"\d", cell)


def _is_header_in_a_comment(names: list[str]) -> bool:
    """Any comment may have as many words as there are columns, so all of them must be known."""
    if len(names) > 1 and any(
        len(places) >= len(names) - 2 > 0 for places in families(names).values()
    ):
        return True
    if all(mentions_an_angle(name) or stated_angle(name) for name in names):
        return len(names) > 1
    kinds = [meaning_of(name).kind.replace("data", "value") for name in names]
    is_layout = (
        {"phase", "value"} <= {*kinds} or {"phase", "x"} <= {*kinds} or {"i", "q"} <= {*kinds}
    )
    if is_layout and all(map(is_brief, names)):
        return True
    return len(names) > 1 and all(map(_is_known, names)) and len(set(kinds)) > 1


def find_delimiter(
    head: Sequence[Line], tail: Sequence[Line], single_column: bool | None, where: str
) -> str | None:
    """The mark that splits the last lines into the most numbers.

    `single_column` says whether lines such as "0,53" hold one number, if the caller knows.
    """
    sample = [line.text[:_JUDGED_CHARACTERS] for line in tail]

    def numbers(delimiter: str | None) -> int:
        return sum(looks_like_data(cell) for line in sample for cell in _judged(line, delimiter))

    marks: list[str | None] = [mark for mark in ";|\t" if any(mark in line for line in sample)]
    scores = {mark: numbers(mark) for mark in [*marks, None]}
    best = max(scores, key=lambda mark: scores[mark] * (1.3 if mark else 1))
    if best is None and sum(map(_has_parting_comma, sample)) > len(sample) / 2:
        return ","
    between_commas = numbers(",") if any("," in line for line in sample) else 0
    # Rows that are all numbers as they stand have decimal commas, if they have any.
    rows = [_judged(line, best) for line in sample]
    widths = [len(cells) for cells in rows if all(map(looks_like_data, cells))]
    if sum(width > 1 for width in widths) > len(sample) / 4 or between_commas <= scores[best]:
        return best
    if len(widths) < between_commas / 4:
        return ","
    # What is left looks like "0,53": one decimal number, or two whole ones.
    for line in head[::-1] if single_column is not False else ():
        comment = comment_in(line.text)
        names = _judged(comment or line.text, ",")
        if len(names) == 2 and all(not name or _is_known(name) for name in names):
            return ","
        if len(names) == 1 and _is_plain_name(names[0]) and comment is None:
            return best
    if single_column is not None:
        return best if single_column else ","
    raise ValueError(
        f"{where}, line {tail[-1].number}: {shown(tail[-1].text.strip())} may be one number with a "
        "decimal comma, or two whole numbers; add a header row, or say which columns the file has"
    )


def _has_parting_comma(line: str) -> bool:
    """Whether, between spaces, there is a comma that cannot be a decimal one."""
    return any(
        cell.endswith(",")
        or ("," in cell and not looks_like_data(cell) and looks_like_data(cell.rpartition(",")[2]))
        for cell in _judged(line, None)
    )


def find_layout(
    head: Sequence[Line], tail: Sequence[Line], delimiter: str | None, where: str
) -> Layout:
    """The last rows show what data look like here; the header is what stands above the first.

    Args:
        head: The first lines that are not blank, comments included.
        tail: The last lines that are neither blank nor comments.
        delimiter: What parts the cells.
        where: The file, for messages.
    """
    body = [line for line in head if comment_in(line.text) is None]
    rows = [_judged(without_comment(line.text)[0], delimiter) for line in body]
    last_rows = [_judged(line.text, delimiter) for line in tail]
    last_rows = [cells for cells in last_rows if any(map(looks_like_data, cells))][-7:]
    if not last_rows or not body:
        raise ValueError(
            f"{where} holds no rows of numbers; line {tail[0].number} is "
            f"{shown(tail[0].text.strip())}"
        )
    patterns = [tuple(k for k, c in enumerate(cells) if looks_like_data(c)) for cells in last_rows]
    tally = Counter(patterns)
    numeric = max(patterns[::-1], key=lambda each: (tally[each] > 1, len(each), tally[each]))
    width = Counter(
        len(cells) for cells, pattern in zip(last_rows, patterns, strict=True) if pattern == numeric
    ).most_common(1)[0][0]

    def is_complete(cells: list[str]) -> bool:
        return len(cells) > numeric[-1] and all(looks_like_data(cells[k]) for k in numeric)

    complete = [k for k, cells in enumerate(rows) if is_complete(cells)]
    if not complete:
        raise ValueError(
            f"{where} has no full row of numbers in its first {len(body):,} lines; give skip_lines "
            "if its data start later"
        )
    start = complete[0]
    if len(complete) > 1 and any(any(map(_is_known, c)) for c in rows[start + 1 : complete[1]]):
        start = complete[1] if width == 1 else start  # a lone number among the titles
    layout = Layout(delimiter, body[start].number, width, needed=numeric[-1] + 1)

    header = _numbers_as_header(rows, start, width)
    if header is not None:
        layout.names = split(without_comment(body[header].text)[0], delimiter)
        start = header + 1
    else:
        header, start = _words_as_header(layout, body, rows, start)
    if header is None:
        start = _first_unheaded_row(layout, body, rows, start, where)
    layout.first_line = body[start].number
    if header is not None and width == 1:  # a missing first value looks like a blank line
        layout.first_line = body[start - 1].number + 1

    above = [line for line in head if line.number < layout.first_line]
    if header is not None:
        above.remove(body[header])
    else:
        _header_from_comments(layout, above)
    _add_name_of_row_labels(layout, rows[start:])
    for line in above:
        text = (comment_in(line.text) or line.text)[:_JUDGED_CHARACTERS].strip()
        layout.remarks.append(Remark(text, f"line {line.number}"))
        cells = _judged(text, delimiter)
        # LabVIEW and oscilloscopes give units on a labelled line, each above its column.
        if len(cells) > 1 and "unit" in cells[0].lower() and all(map(_is_unit, cells[1:])):
            is_aligned = len(cells) == width
            layout.units = layout.units or (["", *cells[1:]] if is_aligned else [])
    return layout


def _numbers_as_header(rows: list[list[str]], start: int, width: int) -> int | None:
    """The place of a header such as 0, 1, 2, ... or 0, 45, 90, which would pass for data."""
    for at in range(max(0, start - 1), min(start + 1, len(rows) - 1)):
        cells = rows[at]
        below = rows[at + 1 : at + 200]
        labels = cells if looks_like_data(cells[0]) else cells[1:]
        values = np.array([number_in(cell) for cell in labels])
        if not labels or values.dtype != float or len(cells) not in (width, width - 1):
            continue
        if at and len(rows[at - 1]) == width and all(map(_is_plain_name, rows[at - 1])):
            return None  # it has a header of words above it
        counts_from_0 = labels == [str(k) for k in range(len(labels))]
        counts_from_1 = labels == [str(k + 1) for k in range(len(labels))]
        # The first column, of row numbers, has an empty name or one such as "shot".
        is_led = labels is not cells and all(looks_like_data(row[0]) for row in below)
        is_led = is_led and (not cells[0] or meaning_of(cells[0]) == ("counter", ()))
        is_pandas = is_led and (counts_from_0 or (counts_from_1 and len(labels) > 1))
        is_pandas |= counts_from_0 and not cells[0] and all(row[0] for row in below)
        is_whole_row = labels is cells and len(cells) == width and (counts_from_0 or width > 1)
        if (
            is_pandas
            or _is_even_alone(values, below)
            or (is_whole_row and _is_rounder(values, below))
        ):
            return at
    return None


def _is_even_alone(values: np.ndarray, below: list[list[str]]) -> bool:
    """Whether these go in even steps, beyond chance, and the next row does not."""
    following = np.array([number_in(cell) for cell in below[0][-len(values) :]])
    if not is_ramp(values, 3) or (following.dtype == float and is_ramp(following, 3)):
        return False
    steps = np.diff(values)
    are_bits = all(number_in(cell) in (0, 1, -1) for row in below[:20] for cell in row[1:])
    is_exact = np.allclose(steps, steps[0], rtol=0.03)
    is_counting = values[0] in (0, 1) and (steps == 1).all()
    is_long = len(values) >= 4 and len(below) >= (2 if is_counting else 4)
    return (are_bits and abs(values).max() > 1) or (is_exact and is_long)


def _is_rounder(values: np.ndarray, below: list[list[str]]) -> bool:
    """ "0,1" could be data, but not above a column in which no other number is so round."""
    if len(below) < 10 or (np.diff(values) <= 0).any() or (2 * values % 1).any():
        return False
    last_column = [row[-1] for row in below]
    if all(map(_WHOLE.fullmatch, last_column)):  # bitstrings, unless they have lost their zeros
        lengths = {*map(len, last_column)}
        return len(values) == 1 and len(lengths) == 1 and lengths != {1}
    numbers = np.array([number_in(cell) or 0 for cell in last_column])
    return bool((2 * numbers.real % 1 == 0).mean() <= 0.02) and len({*last_column}) > 5


def _words_as_header(
    layout: Layout, body: list[Line], rows: list[list[str]], start: int
) -> tuple[int | None, int]:
    """Find the names and their units. Gives the header's index and that of the first data."""
    width = layout.width
    names_at = [
        _names_in(line.text[:_JUDGED_CHARACTERS], layout.delimiter, width) for line in body[:start]
    ]
    wordy = [not any(map(looks_like_data, names[:width])) for names in names_at]
    if start:
        last = [body[start - 1].text] if width == 1 else names_at[-1]
        wordy[-1] &= not (len(last) == width and any(map(_is_damaged_number, last)))
    end = max((k + 1 for k in range(start) if wordy[k]), default=0)
    begin = max((k + 1 for k in range(end) if not wordy[k]), default=0)

    def merit(k: int) -> int:
        """How many of its names we know; −1 if it cannot be the header."""
        names = names_at[k][:JUDGED_CELLS]
        known = sum(map(_is_known, {*names[:width]}))
        are_units = all(_is_unit(name) for name in names if name)
        if not all(map(_could_be_a_name, names)):
            return -1
        if len(names) in (width, max(width, len(rows[start]))):  # the last rows may be shorter
            return 0 if are_units else known + 1 if known or k == end - 1 else -1
        is_all_known = known == sum(map(bool, names[:width])) > 0
        is_all_known &= len(names) < width or not any(meaning_of(n).strange for n in names[:width])
        is_wider = len(names) > width > 1 or (len(names) > width and layout.delimiter is not None)
        is_shorter = len(names) == width - 1 and (len(names) > 1 or '"' in body[k].text)
        return known + 1 if is_all_known and (is_wider or is_shorter) and not are_units else -1

    header = max(range(end - 1, begin - 1, -1), key=merit, default=None)
    if header is None or merit(header) < 0:
        return None, start
    layout.names = _names_in(without_comment(body[header].text)[0], layout.delimiter, width)
    for cells in names_at[header + 1 : end]:
        if any(map(_is_unit, cells[:width])) and not layout.units:
            layout.units = cells[:width]
    return header, end


def _first_unheaded_row(
    layout: Layout, body: list[Line], rows: list[list[str]], start: int, where: str
) -> int:
    """With no header to mark the end of the titles, a damaged row must not pass for one."""
    for at, cells in enumerate(rows[:start]):
        is_key = " " in cells[0] and not re.search(r"\d", cells[0])  # as in "Record Length,200"
        is_setting = is_key or any(cell.endswith((":", "=")) for cell in cells)
        is_like_a_row = len(cells) == layout.width and layout.delimiter and not is_setting
        # Between spaces, a title that starts with a number or a date goes on in words.
        is_prose = (
            not layout.delimiter and len(cells) > layout.width and not looks_like_data(cells[1])
        )
        if any(map(looks_like_data, cells if is_like_a_row else cells[:1])) and not is_prose:
            return at
        has_a_number = looks_like_data(cells[-1]) or _is_damaged_number(cells[-1])
        if has_a_number and not is_setting and not stated_angle(body[at].text):
            warn(
                f"{where}, line {body[at].number}: {shown(body[at].text.strip())} is taken for a "
                "title, and not for data"
            )
    return start


def _header_from_comments(layout: Layout, above: list[Line]) -> None:
    for at in reversed(range(len(above))):
        comment = comment_in(above[at].text)
        if comment is None:
            continue
        comment = re.sub(r"^(columns?|fields)\s*:\s*", "", comment, flags=re.I)
        for mark in (layout.delimiter, ",", None):
            names = _names_in(comment, mark, layout.width)
            fits = min(len(names), JUDGED_CELLS) == layout.width
            if fits and all(_is_unit(name) for name in names):
                layout.units = names
            elif fits and _is_header_in_a_comment(names):
                layout.names = names
                del above[at]
                return


def _add_name_of_row_labels(layout: Layout, rows: list[list[str]]) -> None:
    """R, and pandas when it prints, leave the first column out of the header."""
    if layout.names is None:
        return
    labels = [number_in(cells[0]) for cells in rows]
    are_labels = all(label is None for label in labels) or (
        None not in labels and is_counter(np.array(labels), 1)
    )
    is_short = len(layout.names) == layout.width - 1
    if is_short and are_labels:
        layout.names.insert(0, "")
        layout.units = layout.units and ["", *layout.units]
