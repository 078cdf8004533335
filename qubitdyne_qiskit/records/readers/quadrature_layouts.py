"""From a source's arrays to runs of samples, each with its phases if the source gives them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...model.checks import warn
from .angles import (
    RADIANS_IN,
    in_radians,
    mentions_an_angle,
    stated_angle,
    unit_in_remark,
    unit_of_phases,
)
from .cell_numbers import as_bytes, number_in
from .contents import far_outliers, is_ramp, is_whole
from .gathering import squeezed, text_of
from .leftovers import described, kind_of, plainly
from .named_arrays import Index, NamedArray, Remark, Source, Stored, in_numerical_order
from .names import families, meaning_of, value_unit
from .options import Columns, Roles
from .quadrature_roles import is_layout, own_angle, roles_by_name, roles_by_place

AXES = ("sample", "phase", "column")
_MOST_COLUMNS = 8
_MOST_PHASES = 10_000


@dataclass(frozen=True)
class QuadratureOptions:
    """What the user said; see `read_quadratures`.

    Attributes:
        phase_count: How many phases the user gave for this source to choose from, or 0.
        has_phase: Whether the user or the file's name gives a phase.
        pair: The roles of two columns that have no names.
        needs_phases: False for a vacuum trace.
    """

    columns: Columns | None = None
    axes: tuple[str, ...] | None = None
    phase_unit: str | None = None
    phase_count: int = 0
    has_phase: bool = False
    pair: tuple[str, str] = ("phase", "value")
    needs_phases: bool = True


@dataclass
class Run:
    """Samples that share one phase, or that have a column of phases.

    Attributes:
        values: Real or complex, perhaps masked.
        phases: In radians, from a column.
        stated: The one phase that a header or a remark gives, and its unit if it has one.
    """

    values: np.ndarray
    phases: np.ndarray | None = None
    stated: tuple[float, str | None] | None = None


@dataclass
class Reading:
    """All that one source holds. `words` say how it was read."""

    runs: list[Run]
    words: str
    unit: str
    vacuum: np.ndarray | None
    remarks: list[Remark]


@dataclass(frozen=True, eq=False)
class _After:
    """A line without its first entry, which is its name."""

    base: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.base.shape[0] - 1,)

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        rows = index[0] if index and isinstance(index[0], slice) else slice(None)
        first, end, _ = rows.indices(self.shape[0])
        return self.base[slice(first + 1, end + 1),]


def read_runs(source: Source, options: QuadratureOptions) -> Reading:
    """Decide what each array of `source` is, and read those that matter."""
    source = _tidied(source)
    arrays, is_each_phase = _as_columns(source, options)
    if options.columns:
        roles = options.columns.assign(source, arrays)
        skipped = [a.label for a in arrays if not any(a in each for each in roles.values())]
        if not is_layout([role for role, each in roles.items() for _ in each]):
            raise ValueError(
                f"in {source.where}, a name in columns fits several arrays; give it in full"
            )
    elif is_each_phase:
        skipped = [f"{each.label} ({why})" for each in arrays[:1] if (why := plainly(each))]
        roles = {"value": arrays[len(skipped) :]}
    elif not any(each.name for each in arrays) and len(arrays[0].shape) == 1:
        roles, skipped = roles_by_place(
            source,
            arrays,
            has_phase=options.has_phase,
            phase_unit=options.phase_unit,
            pair=options.pair,
        )
    else:
        roles, skipped = roles_by_name(
            source, arrays, phase_count=options.phase_count, phase_unit=options.phase_unit
        )
    data = roles.get("value") or roles.get("i") or roles["magnitude"]
    remarks = [*source.remarks, *(remark for each in data for remark in each.remarks)]
    units = {
        value_unit(each.name, each.unit)
        for role in ("value", "i", "q", "vacuum")
        for each in roles.get(role, [])
    } - {""}
    if len(units) > 1:
        raise ValueError(
            f"{source.where} has values in {' and '.join(sorted(units))}; convert them"
        )

    if len(data) > 1:
        runs, used = _runs_of_columns(source, roles, options)
    else:
        runs, used = _runs_of_one(source, roles, remarks, options)
    vacuum = _numbers_of(roles["vacuum"][0]).ravel() if "vacuum" in roles else None
    used += [
        f"{role} from {roles[role][0].label}"
        for role in ("vacuum", "herald", "keep")
        if role in roles
    ]
    words = f"{source.kind}, {described(used, skipped)}"
    return Reading(runs, words, units.pop() if units else "", vacuum, remarks)


def _tidied(source: Source) -> Source:
    """Without axes of length one, with lone numbers as remarks, and with "x2" before "x10"."""
    if not any(each.size for each in source.arrays):
        raise ValueError(f"{source.where} holds no data")
    if any(each.repeats is not None for each in source.arrays):
        raise ValueError(f"{source.where} holds counts, and tomography needs each sample")
    if source.is_table:
        return source
    is_long = any(each.size > 1 for each in source.arrays)
    remarks = list(source.remarks)
    arrays = []
    chosen = None
    for array in sorted(source.arrays, key=lambda each: in_numerical_order(each.name)):
        if array.size == 1 and is_long:
            text = f"{array.name.rpartition('/')[2]} = {text_of(array.first_entries)} {array.unit}"
            remarks.append(Remark(text.strip(), array.label))
        elif array.size:
            arrays.append(squeezed(array))
            chosen = arrays[-1] if array is source.chosen else chosen
    return replace(source, arrays=arrays, remarks=remarks, chosen=chosen)


def _as_columns(source: Source, options: QuadratureOptions) -> tuple[list[NamedArray], bool]:
    """A lone matrix as its columns or rows, and whether each of them is at its own phase."""
    arrays = list(source.arrays)
    if len(arrays) > 1 or len(arrays[0].shape) == 1:
        places = families([each.name for each in arrays]).get("", [])
        if source.is_table and len(places) >= sum(bool(each.name) for each in arrays):
            # 0, 1, 2, ... name nothing, and the column before them is pandas's index.
            arrays = [replace(each, name="") for each in arrays if each.name]
        is_unnamed = len(arrays) > 1 and not any(each.name for each in arrays)
        is_forced = source.is_table and options.axes == ("sample", "phase")
        return arrays, is_forced or (is_unnamed and _fits_the_phases(arrays, options))
    matrix = arrays[0]
    axes = options.axes
    is_plain = kind_of(matrix) in ("blank", "data", "unknown") and not matrix.axes
    is_by_place = options.columns is not None and not options.columns.by_name
    if len(matrix.shape) > 2 or (axes and {*axes} == {"sample"}):
        return [replace(matrix, name=matrix.name or "data")], False
    if not (is_plain or is_by_place or (axes and "column" in axes)):
        return arrays, False
    rows, width = matrix.shape
    if axes:
        if len(axes) != 2 or axes.count("sample") != 1:
            raise ValueError(f'{source.where} has two axes; give axes such as "sample,phase"')
        along_lines = axes[1] == "sample"
    elif options.phase_count > 1 and matrix.shape.count(options.phase_count) == 1:
        along_lines = rows == options.phase_count and (rows < width or not source.is_table)
    elif source.is_table:
        along_lines = width > max(rows, _MOST_COLUMNS)
    else:
        along_lines = rows < width
    if (rows if along_lines else width) > _MOST_PHASES:
        raise ValueError(
            f'{source.where} has shape {matrix.shape}; give axes, such as "phase,sample"'
        )
    columns = _named_lines(matrix, options) if along_lines else matrix.columns()
    if axes and "phase" in axes and not any(each.name for each in columns):
        return columns, True
    if not axes and rows == width == options.phase_count > 2:
        raise ValueError(
            f'{source.where} is square; give axes "sample,phase" for a column at each phase, or '
            '"phase,sample" for a row'
        )
    return columns, not any(each.name for each in columns) and _fits_the_phases(columns, options)


def _fits_the_phases(columns: Sequence[NamedArray], options: QuadratureOptions) -> bool:
    count = len(columns) - bool(plainly(columns[0]))
    return count == options.phase_count > 1 and not options.columns


def _named_lines(matrix: NamedArray, options: QuadratureOptions) -> list[NamedArray]:
    """The rows as columns. Their first entries are names if they are words, or even steps."""
    lines = matrix.rows()
    starts = [each.decode() for each in as_bytes(matrix.data[slice(None), 0].astype(object))]
    numbers = [number_in(each) for each in starts]
    are_words = matrix.is_text and all(number is None for number in numbers)
    if not are_words and (None in numbers or not is_ramp(np.array(numbers), 4)):
        return lines
    return [
        replace(line, name=name, data=_After(line.data))
        for name, line in zip(starts, lines, strict=True)
    ]


def _numbers_of(array: NamedArray) -> np.ndarray:
    """Complex only if it has an imaginary part."""
    values = array.numbers()
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values


def _real_numbers_of(array: NamedArray) -> np.ndarray:
    values = _numbers_of(array)
    if np.iscomplexobj(values):
        raise ValueError(f"in {array.where}, {array.label} must hold real numbers, and is complex")
    return values


def _warn_of_outliers(values: np.ndarray, array: NamedArray) -> None:
    flat = np.ma.compressed(values) if np.ma.is_masked(values) else np.ma.getdata(values).ravel()
    if len(far := far_outliers(flat)):
        is_placed = values.ndim == 1 and len(flat) == len(values)
        place = f", {array.place(int(far[0]))}" if is_placed else ""
        warn(
            f"{array.where}{place}: the value {flat[far[0]]:g} is far from all the rest "
            f"({len(far):,} such values); they are kept, so remove them if they mark a fault"
        )


def _runs_of_columns(
    source: Source, roles: Roles, options: QuadratureOptions
) -> tuple[list[Run], list[str]]:
    """A column, or an array, at each phase. Columns may end at different rows."""
    if {*roles} - {"value", "vacuum"}:
        raise ValueError(
            f"{source.where} has several columns of values beside a column of "
            f"{next(role for role in roles if role != 'value')}; choose one with columns"
        )
    runs = []
    for array in roles["value"]:
        stated = own_angle(array, options.phase_unit)
        if array.column is not None and array.name:
            array = _without_empty_end(array)
        values = _numbers_of(array)
        _warn_of_outliers(values, array)
        runs.append(Run(values.ravel(), stated=stated))
    first, last = roles["value"][0].label, roles["value"][-1].label
    return runs, [f"values at {len(runs)} phases from {first} to {last}"]


def _without_empty_end(array: NamedArray) -> NamedArray:
    last = array.data[slice(array.shape[0] - 1, None),]
    if (as_bytes(last)[0] not in (b"", b"nan", b"NaN")) if array.is_text else np.isfinite(last[0]):
        return array
    cells = array.data[slice(None),]
    is_empty = np.isin(as_bytes(cells), (b"", b"nan", b"NaN")) if array.is_text else np.isnan(cells)
    return replace(array, data=cells[: len(cells) - int(is_empty[::-1].argmin())])


def _values_of(roles: Roles, options: QuadratureOptions) -> tuple[np.ndarray, NamedArray, str]:
    if "value" in roles:
        array = roles["value"][0]
        return _numbers_of(array), array, f"values from {array.label}"
    first, second = (
        roles[role][0] for role in (("i", "q") if "i" in roles else ("magnitude", "argument"))
    )
    if first.shape != second.shape:
        raise ValueError(
            f"in {first.where}, {first.label} has shape {first.shape} and {second.label} "
            f"{second.shape}; they must agree"
        )
    if "i" in roles:
        values = 1j * _real_numbers_of(second)
        words = f"I from {first.label}, Q from {second.label}"
        return values + _real_numbers_of(first), first, words
    angles, _ = _phases_of(second, [], options)
    words = f"magnitudes from {first.label}, their angles from {second.label}"
    return _real_numbers_of(first) * np.exp(1j * angles), first, words


def _runs_of_one(
    source: Source, roles: Roles, remarks: list[Remark], options: QuadratureOptions
) -> tuple[list[Run], list[str]]:
    values, array, words = _values_of(roles, options)
    for role, wanted in (("herald", False), ("keep", True)):
        if role in roles:
            flags = _spread(_real_numbers_of(roles[role][0]), roles[role][0], array, options)
            values = np.ma.masked_where(np.ma.filled((flags != 0) != wanted, True), values)
    _warn_of_outliers(values, array)
    if not options.needs_phases:
        return [Run(values.ravel())], [words]
    if "phase" in roles:
        column = roles["phase"][0]
        angles, unit = _phases_of(column, [*remarks, *column.remarks], options)
        phases = _spread(angles, column, array, options)
        return [Run(values.ravel(), phases.ravel())], [
            f"phases from {column.label} in {unit}",
            words,
        ]
    if "setting" in roles:
        column = roles["setting"][0]
        if not options.phase_count or not is_whole(column.sample):
            raise ValueError(
                f"in {source.where}, {column.label} numbers the phases, and does not give them; "
                "give phases, one for each of its whole numbers in rising order"
            )
        numbers = _spread(_real_numbers_of(column), column, array, options)
        runs = [
            Run(values[np.ma.filled(numbers == k, False)])
            for k in np.unique(np.ma.compressed(numbers))
        ]
        return runs, [f"{words}, parted by {column.label}"]
    if values.ndim > 1 and not (options.axes and {*options.axes} == {"sample"}):
        axis = _phase_axis(array, options.phase_count, (), options)
        return [Run(each.ravel()) for each in np.moveaxis(values, axis, 0)], [
            f"{words}, a phase along axis {axis}"
        ]
    sections = _sections(
        values.ravel(), own_angle(array, options.phase_unit), remarks, source.where
    )
    return sections, [words]


def _phase_axis(
    array: NamedArray, length: int, names: tuple[str, ...], options: QuadratureOptions
) -> int:
    """The axis of `array` along which its phases run: by the user's word, name or length."""
    axes = options.axes
    if axes and len(axes) == len(array.shape) and axes.count("phase") == 1:
        fitting = [axes.index("phase")]
    elif array.axes:
        is_named = [
            name in names or (not names and meaning_of(name).kind == "phase") for name in array.axes
        ]
        fitting = list(np.flatnonzero(is_named))
    else:
        fitting = []
    fitting = fitting or [axis for axis, size in enumerate(array.shape) if size == length]
    if len(fitting) != 1 or (length and array.shape[fitting[0]] != length and names):
        phases = f", for {length:,} phases" if length else ""
        raise ValueError(
            f"in {array.where}, {array.label} has shape {array.shape}{phases}; give axes, such as "
            '"phase,sample" with a phase for each row, or "sample" if all are samples alike'
        )
    return int(fitting[0])


def _spread(
    numbers: np.ndarray, column: NamedArray, array: NamedArray, options: QuadratureOptions
) -> np.ndarray:
    """A column's `numbers`, with one for each entry of `array`."""
    if column.axes and sorted(column.axes) == sorted(array.axes):
        numbers = numbers.transpose([column.axes.index(name) for name in array.axes])
    if numbers.shape == array.shape:
        return numbers
    if numbers.ndim > 1 or len(array.shape) == 1:
        raise ValueError(
            f"in {array.where}, {column.label} has shape {column.shape} and {array.label} "
            f"{array.shape}; they must agree, or the second must have a row for each of the first"
        )
    axis = _phase_axis(array, len(numbers), column.axes or ("",), options)
    places = np.arange(len(numbers)).reshape(
        [-1 if k == axis else 1 for k in range(len(array.shape))]
    )
    return numbers[np.broadcast_to(places, array.shape)]


def _phases_of(
    column: NamedArray, remarks: Sequence[Remark], options: QuadratureOptions
) -> tuple[np.ndarray, str]:
    """In radians, and the unit that they were in."""
    unit = options.phase_unit or unit_of_phases(column.name, column.unit, column.where)
    unit = unit or next(filter(None, (unit_in_remark(each.text) for each in remarks)), None)
    angles = _real_numbers_of(column)

    def place(entry: int) -> str:
        return f"{column.where}, {column.place(entry // (column.size // column.shape[0]))}"

    radians = in_radians(angles, unit, place)
    if not options.phase_unit and column.size >= 20:
        _warn_of_a_doubtful_unit(np.unique(np.ma.compressed(angles)[:100_000]), unit, column)
    return radians, unit or "rad"


def _warn_of_a_doubtful_unit(distinct: np.ndarray, unit: str | None, column: NamedArray) -> None:
    if len(distinct) < 3:
        return
    span = np.ptp(distinct) * RADIANS_IN[unit or "rad"]
    if unit is None and is_whole(distinct):
        doubt = "holds only whole numbers, as if it counted the phases"
    elif unit == "rad" and distinct.max() >= 45 and is_whole(4 * distinct):
        doubt = "holds round numbers far beyond 2pi, as if they were degrees"
    elif unit == "deg" and span < np.radians(2 * np.pi + 0.5):
        doubt = f"spans only {np.ptp(distinct):.3g} degrees, as if it held radians"
    elif unit is None and 0.7 < span <= 2 and len(distinct) > 3 and _divides_a_turn(distinct):
        doubt = "divides 1 or 2 evenly, as if it were in units of pi or in turns"
    else:
        return
    warn(
        f"in {column.where}, {column.label} {doubt}; it is read in {unit or 'rad'}, so give "
        "phase_unit to confirm or correct that"
    )


def _divides_a_turn(distinct: np.ndarray) -> bool:
    if distinct[0] != 0 or not is_ramp(distinct, 4):
        return False
    ends = (distinct[-1], distinct[-1] + distinct[1])
    return any(abs(end - whole) < 1e-3 for end in ends for whole in (1, 2))


def _sections(
    values: np.ndarray,
    own: tuple[float, str | None] | None,
    remarks: Sequence[Remark],
    where: str,
) -> list[Run]:
    """A remark such as "theta = 30 deg" gives the phase of the rows below it."""
    starts: dict[int, tuple[float, str | None] | None] = {0: own}
    unit = next(filter(None, (unit_in_remark(each.text) for each in remarks)), None)
    for remark in remarks:
        stated = stated_angle(remark.text)
        if stated and remark.row < len(values):
            stated = (stated[0], stated[1] or unit)
            if starts.get(remark.row) not in (None, stated) and not (own and remark.row == 0):
                warn(
                    f"{where}, {remark.place} gives a second phase for the same rows; the last is "
                    "used"
                )
            starts[remark.row] = own if own and remark.row == 0 else stated
        elif 0 < remark.row < len(values) and _may_start_a_section(remark.text):
            warn(
                f"{where}, {remark.place}: the remark {remark.text!r:.60} is not understood, and "
                'the rows below it keep the phase of those above; write a new one as "theta = 30 '
                'deg"'
            )
    bounds = [*sorted(starts), len(values)]
    return [Run(values[first:end], stated=starts[first]) for first, end in pairwise(bounds)]


def _may_start_a_section(text: str) -> bool:
    is_telling = meaning_of(text).kind in ("phase", "setting") or mentions_an_angle(text)
    return is_telling or bool(re.search(r"vacuum|dark|^\s*[+-]?[\d.]+\s*$", text, re.I))
