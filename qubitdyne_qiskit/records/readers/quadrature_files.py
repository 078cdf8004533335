"""Reading homodyne and heterodyne samples from a laboratory's files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.files import PathLike
from ...model.checks import check_array, check_choice, shown, warn
from ..quadratures import Quadratures, check_efficiency
from .arrays import is_npy, read_npy
from .columns import check_columns, phase_unit_in, roles_in
from .tables import read_table

RADIANS_IN = {"rad": 1.0, "deg": np.pi / 180, "pi": np.pi}
_LARGEST_PLAIN_PHASE = 2 * np.pi + 0.5
_PLACEHOLDER_PHASE = 1e6
_PHASE_IN_NAME = re.compile(r"([+-]?\d+(?:\.\d+)?)[ _]?(deg|°|rad)", re.I)
# In "x-30deg" the hyphen may be a minus; "m30deg", "22p5deg" and "22,5deg" are no plainer.
_UNCLEAR_BEFORE_PHASE = re.compile(r"((?<![a-z])(m|n|neg)|minus_?|\d[p,]|[.])$", re.I)

_TALLY = re.compile(r"counts?|weights?|frequency|occurrences|probability|density", re.I)

Roles = list[str | None]


@dataclass(frozen=True, eq=False)
class _Sheet:
    """A file's columns. `place` says where in the file a row is."""

    path: Path
    header: Sequence[str] | None
    width: int
    numbers: Callable[[int], np.ndarray]
    place: Callable[[int], str]


def read_quadratures(
    paths: PathLike | Iterable[PathLike],
    *,
    efficiency: float = 1.0,
    vacuum_variance: float | None = None,
    vacuum: Any = None,
    phases: Any = None,
    phase_unit: str | None = None,
    phase_sign: int = 1,
    columns: str | Sequence[str] | None = None,
) -> Quadratures:
    """Homodyne (phase, value) or heterodyne (I, Q) samples, from text tables or `.npy` files.

    Args:
        paths: A file, or several that were taken with one detector.
        efficiency: The detector's.
        vacuum_variance: As for `Quadratures`; the default is 1/2.
        vacuum: A file or an array of vacuum samples, to set the scale and the offset.
        phases: One for each file, for files that hold values only. By default they are read from
            names such as `x_-30deg.npy`.
        phase_unit: "rad", "deg" or "pi". The default is the header's, or else radians.
        phase_sign: −1 if the phase runs the other way, x_θ = x cos θ − p sin θ; that conjugates
            heterodyne values too.
        columns: What the columns hold, such as "value,phase", "i,q" or "-,phase,value". The default
            is what the header says; with no header, two columns are phase and value.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(files, Iterable) or isinstance(files, np.ndarray):
        raise TypeError(f"paths must name files, got {shown(paths)}; arrays go to Quadratures")
    named = [Path(path).expanduser() for path in files]
    if not named or len({path.resolve() for path in named}) < len(named):
        raise ValueError("paths must name at least one file, and each file once")
    if phase_sign not in (1, -1):
        raise ValueError(f"phase_sign must be 1 or -1, got {shown(phase_sign)}")
    check_efficiency(efficiency)
    unit = None if phase_unit is None else _check_unit(phase_unit)
    roles = None if columns is None else check_columns(columns)
    given: list[Any] = [None] * len(named)
    if phases is not None:
        listed = check_array("phases", phases).ravel()
        if len(listed) != len(named):
            raise ValueError(
                f"phases has {len(listed)} entries for {len(named)} files; give one each"
            )
        given = _in_radians(listed, unit, lambda k: f"phases, entry {k + 1}").tolist()

    parts = [_read(path, roles, unit, phase) for path, phase in zip(named, given, strict=True)]
    if len({np.iscomplexobj(values) for values, _ in parts}) > 1:
        raise ValueError("the files mix homodyne and heterodyne data; read each kind by itself")
    values, angles = (np.concatenate(each) for each in zip(*parts, strict=True))
    if isinstance(vacuum, str | os.PathLike):
        vacuum = _read_vacuum(Path(vacuum).expanduser(), roles, np.iscomplexobj(values))
    if phase_sign == -1:
        values, angles = values.conj(), -angles
        vacuum = None if vacuum is None else np.conj(vacuum)
    return Quadratures(
        values, angles, efficiency=efficiency, vacuum_variance=vacuum_variance, vacuum=vacuum
    )


def _check_unit(unit: str) -> str:
    spellings = {"radians": "rad", "degrees": "deg"} | {name: name for name in RADIANS_IN}
    return spellings[check_choice("phase_unit", unit, spellings)]


def _read(
    path: Path, roles: Roles | None, unit: str | None, phase: float | None
) -> tuple[np.ndarray, np.ndarray]:
    one_phase = phase is not None or bool(_PHASE_IN_NAME.search(path.stem))
    sheet = _open(path, roles, len(roles) == 1 if roles else one_phase or None)
    guessed = roles is None and sheet.header is None
    roles = _roles(sheet, roles, ["phase", "value"])
    values = _values(sheet, roles)
    if "phase" not in roles:
        if phase is None:
            phase = 0.0 if np.iscomplexobj(values) else _phase_in_name(path)
        return values, np.full(len(values), phase)
    if phase is not None:
        raise ValueError(f"{path} has a column of phases; leave out phases, or give columns")
    angles = sheet.numbers(roles.index("phase"))
    if guessed and one_phase:
        raise ValueError(
            f"{path} has a phase in its name and two columns with no header; give columns "
            '"-,value" to use the name, or "phase,value" to use the first column'
        )
    if guessed and _spread_like_a_quadrature(angles):
        raise ValueError(
            f"{path} has no header, and its first column does not look like phases; give "
            'columns "i,q" for heterodyne data, "value,phase", or "phase,value" if it is one'
        )
    if unit is None and sheet.header:
        unit = phase_unit_in(sheet.header[roles.index("phase")])
    return values, _in_radians(angles, unit, lambda row: f"{path}, {sheet.place(row)}")


def _read_vacuum(path: Path, roles: Roles | None, heterodyne: bool) -> np.ndarray:
    sheet = _open(path, roles, not heterodyne)
    if roles and len(roles) != sheet.width:
        roles = None
    return _values(sheet, _roles(sheet, roles, ["i", "q"] if heterodyne else ["phase", "value"]))


def _open(path: Path, roles: Roles | None, single_column: bool | None) -> _Sheet:
    if is_npy(path):
        return _array_sheet(path, read_npy(path))
    with path.open("rb") as file:
        start = file.read(2)
    if start == b"PK" and path.suffix.lower() == ".npz":
        raise ValueError(
            f"{path} is an archive; open a record with load, or save one array as .npy"
        )
    table = read_table(path, lambda names: roles_in(names) is not None, single_column)
    return _Sheet(
        path, table.header, table.width, table.numbers, lambda row: f"line {table.lines[row]}"
    )


def _array_sheet(path: Path, array: np.ndarray) -> _Sheet:
    header: Sequence[str] | None = array.dtype.names
    array = np.atleast_1d(array.squeeze())
    if header and array.ndim == 1:
        columns = [array[name] for name in header]
    elif array.ndim == 1 and array.dtype.kind == "c":
        columns, header = [array.real, array.imag], ["i", "q"]
    elif array.ndim == 1:
        columns = [array]
    elif array.ndim == 2 and min(array.shape) <= 8:
        columns = list(array if len(array) < array.shape[1] else array.T)
    else:
        columns = []
    if not array.size or not columns:
        raise ValueError(
            f"{path} has shape {array.shape}; it should hold a list of samples, or a few columns"
        )

    def numbers(column: int) -> np.ndarray:
        return check_array(f"column {column + 1} of {path}", columns[column])

    return _Sheet(path, header, len(columns), numbers, lambda row: f"index {row}")


def _roles(sheet: _Sheet, given: Roles | None, pair: Roles) -> Roles:
    if given:
        if len(given) != sheet.width:
            raise ValueError(
                f'{sheet.path} has {sheet.width} columns, and columns names {len(given)}; put "-" '
                "for each one to skip"
            )
        return given
    if tally := next((name for name in sheet.header or () if _TALLY.fullmatch(name.strip())), None):
        raise ValueError(
            f"{sheet.path} has a column {shown(tally)}, as a histogram or photon counts do, and "
            "tomography needs a row for each sample; give columns if it is to be ignored"
        )
    roles = roles_in(sheet.header) if sheet.header else None
    if roles:
        return roles
    if sheet.width == 1:
        return ["value"]
    if sheet.width == 2 and not sheet.header:
        return pair
    known = f"the header {shown(', '.join(sheet.header))}" if sheet.header else "no header"
    raise ValueError(
        f"{sheet.path} has {sheet.width} columns and {known}, which does not say what they hold; "
        'name them phase and value, or I and Q, or give columns, such as "i,q" or "-,phase,value"'
    )


def _values(sheet: _Sheet, roles: Roles) -> np.ndarray:
    if "value" in roles:
        return sheet.numbers(roles.index("value"))
    return sheet.numbers(roles.index("i")) + 1j * sheet.numbers(roles.index("q"))


def _spread_like_a_quadrature(column: np.ndarray) -> bool:
    """Phases repeat, or rise steadily, or fill their range to its ends; a quadrature has tails."""
    column = column[abs(column) < _PLACEHOLDER_PHASE]
    if len(column) < 50 or abs(np.sign(np.diff(column)).mean()) > 0.5:
        return False
    low, high = column.min(), column.max()
    ends = (column <= low + 0.08 * (high - low)) | (column >= high - 0.08 * (high - low))
    return len(np.unique(column)) > 24 and ends.mean() < 0.06


def _in_radians(angles: np.ndarray, unit: str | None, place: Callable[[int], str]) -> np.ndarray:
    placeholder = abs(angles) >= _PLACEHOLDER_PHASE
    if placeholder.any():
        first = int(placeholder.argmax())
        warn(
            f"{place(first)}: the phase {angles[first]:g} looks like a placeholder "
            f"({placeholder.sum():,} such rows); they are kept as they are, so remove them if it is"
        )
    large = ~placeholder & (abs(angles) > _LARGEST_PLAIN_PHASE)
    if unit is None and large.any():
        first = int(large.argmax())
        raise ValueError(
            f"{place(first)}: the phase {angles[first]:g} is beyond 2pi, so the phases look like "
            'degrees; give phase_unit "deg", or "rad" if they are radians'
        )
    return angles * RADIANS_IN[unit or "rad"]


def _phase_in_name(path: Path) -> float:
    stem = path.stem.replace("−", "-")
    found = list(_PHASE_IN_NAME.finditer(stem))
    if len(found) == 1:
        number, unit, before = found[0][1], found[0][2].lower(), stem[: found[0].start()]
        joined_by_hyphen = number[0] == "-" and before[-1:].isalnum() and float(number) != 0
        if not joined_by_hyphen and not _UNCLEAR_BEFORE_PHASE.search(before):
            return float(number) * RADIANS_IN["rad" if unit == "rad" else "deg"]
    raise ValueError(
        f"{path} holds values only, and its name does not plainly give their phase, as "
        "x_-30deg.npy or x_0.52rad.txt would; give phases, one for each file"
    )
