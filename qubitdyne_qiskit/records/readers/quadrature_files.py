"""Reading homodyne and heterodyne samples from a laboratory's files and arrays."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..._support.files import PathLike
from ...model.checks import check_array, shown, warn
from ..masks import as_masked
from ..phase_units import check_phase_unit
from ..quadratures import Quadratures, check_efficiency
from .angles import in_radians, mentions_an_angle
from .in_memory import holds_named_arrays
from .named_arrays import Remark, Source
from .numbered_files import order_for_phases
from .opening import each_given, is_path, opened
from .options import Columns, ColumnsLike, check_axes, check_columns
from .quadrature_layouts import read_runs
from .quadrature_roles import ROLES, is_layout
from .quadrature_runs import AXES, QuadratureOptions, Reading, Run
from .run_phases import take_given_phases, take_stated_phases

_STATED = {
    "efficiency": re.compile(r"(?:efficiency|\beta)\s*[=:,\t]\s*(\d*\.?\d+)", re.I),
    "vacuum_variance": re.compile(
        r"(?:(?:vacuum|vac|shot.?noise).?var\w*|shot.?noise|(?P<twice>hbar))\s*[=:,\t]\s*"
        r"(\d*\.?\d+(?:e[+-]?\d+)?(?:/\d)?)",
        re.I,
    ),
}
_NO_SIGNAL = re.compile(r"(?<![a-z])(vac(uum)?|dark|shot.?noise|blocked|background)(?![a-z])", re.I)


def read_quadratures(
    paths: PathLike | Iterable[PathLike] | Mapping[str, ArrayLike] | ArrayLike,
    *,
    efficiency: float = 1.0,
    vacuum_variance: float | None = None,
    vacuum: PathLike | ArrayLike | None = None,
    phases: ArrayLike | Mapping[PathLike, float] | None = None,
    phase_unit: str | None = None,
    phase_sign: int = 1,
    columns: ColumnsLike | None = None,
    dataset: str | None = None,
    axes: str | Sequence[str] | None = None,
    skip_lines: int = 0,
) -> Quadratures:
    """Homodyne (phase, value) or heterodyne (I, Q) samples, as a laboratory holds them.

    What is certain is used, what is plainly a counter, a time or a title is skipped, and anything
    else gets a message that names the option to settle it.

    Args:
        paths: A text table, `.npy`, `.npz`, `.mat`, HDF5, netCDF or JSON file, or several that
            were taken with one detector; or an array, a dictionary, a DataFrame or xarray data.
        efficiency: The detector's.
        vacuum_variance: As for `Quadratures`; the default is 1/2.
        vacuum: A file or an array of vacuum samples, to set the scale and the offset.
        phases: One for each file or column that holds values only; numbered files take them in
            numerical order. Or a dictionary from file to phase. By default they come from names
            such as `x_-30deg.npy`, or from headers and comments.
        phase_unit: "rad", "deg", "pi", "turns", "mrad" or "mdeg". The default is the header's, or
            else radians.
        phase_sign: −1 if the phase runs the other way, x_θ = x cos θ − p sin θ; that conjugates
            heterodyne values too.
        columns: What the columns hold: in order, as "value,phase", "i,q" or "-,phase,value", or by
            name, as "phase=theta,value=ch1". With no header, two columns are phase and value.
        dataset: The array, or the group, to read from a file that has several.
        axes: What runs along each axis: "sample,phase" for a column at each phase,
            "phase,sample" for a row, "column,sample" for a table on its side, or "sample" if every
            number is one.
        skip_lines: How many lines to pass over at the top of a text file.

    Returns:
        The samples. Their `reading` says how each file was read.

    Example:
        >>> data = qd.read_quadratures({"theta (deg)": [0, 90], "x": [0.3, -0.8]})
        >>> data.phases.round(3)
        array([0.   , 1.571])
        >>> print(data.reading)
        the data: dictionary, phases from 'theta (deg)' in deg, values from 'x'
    """
    inputs = each_given(paths, "paths")
    if phase_sign not in (1, -1):
        raise ValueError(f"phase_sign must be 1 or -1, got {shown(phase_sign)}")
    check_efficiency(efficiency)
    unit = None if phase_unit is None else check_phase_unit(phase_unit)
    inputs, given = _with_phases(inputs, phases, unit)
    options = QuadratureOptions(
        columns=None if columns is None else _check_columns(columns),
        axes=check_axes(axes, AXES),
        phase_unit=unit,
        # A phase for each of several files says nothing about a file's columns.
        phase_count=0 if given is None else 1 if len(given) == len(inputs) else len(given),
    )

    readings = []
    for each in inputs:
        is_named = isinstance(each, Path) and mentions_an_angle(each.stem)
        own = replace(options, has_phase=given is not None or is_named)
        readings.append(_read(each, "the data", own, dataset, skip_lines))
    places = [str(each) if isinstance(each, Path) else "the data" for each in inputs]
    if given is None:
        for each, where, reading in zip(inputs, places, readings, strict=True):
            take_stated_phases(reading, each if isinstance(each, Path) else None, where, unit)
    else:
        take_given_phases(readings, places, given)
    words = _in_words(inputs, readings)
    _warn_of_a_vacuum_among(inputs)
    remarks = [
        (where, r) for where, each in zip(places, readings, strict=True) for r in each.remarks
    ]

    units = {each.unit for each in readings}
    traces = [each.vacuum for each in readings if each.vacuum is not None]
    values, angles = _joined([run for each in readings for run in each.runs])
    readings.clear()
    if traces and vacuum is not None:
        raise ValueError("vacuum is given, and columns names one too; keep one")
    trace = np.ma.concatenate(traces) if traces else None
    if vacuum is not None:
        trace, vacuum_unit = _read_vacuum(vacuum, options, np.iscomplexobj(values), skip_lines)
        units.add(vacuum_unit)
    if len(units - {""}) > 1:
        raise ValueError(
            f"the files have values in {' and '.join(sorted(units - {''}))}; convert them"
        )
    is_scaled = trace is not None or vacuum_variance is not None
    _warn_of_stated_settings(remarks, efficiency != 1, is_scaled)
    if any(units) and not is_scaled:
        words += f"; values in {max(units)} are taken to have a vacuum variance of 0.5"
    if phase_sign == -1:
        values = values.conj()
        angles = -angles
        trace = None if trace is None else trace.conj()
    data = Quadratures(
        values,
        angles,
        efficiency=efficiency,
        vacuum_variance=vacuum_variance,
        vacuum=trace,
        phase_unit="rad",
    )
    masked = len(values) - len(data)
    data.reading = words + (f"; left out {masked:,} masked or rejected samples" if masked else "")
    return data


def _check_columns(columns: ColumnsLike) -> Columns:
    checked = check_columns(columns, ROLES)
    if not is_layout(checked.roles):
        raise ValueError(
            'columns must name "phase,value", "value", "i,q" or "phase,i,q" in the file\'s order, '
            f'with "-" for any to skip, or be like "phase=theta,value=x", got {shown(columns)}'
        )
    return checked


def _with_phases(
    inputs: list[object], phases: ArrayLike | Mapping[PathLike, float] | None, unit: str | None
) -> tuple[list[object], np.ndarray | None]:
    """The inputs in the order of the user's phases, and those in radians."""
    if phases is None:
        return inputs, None
    paths = [each for each in inputs if isinstance(each, Path)]
    listed = phases
    if isinstance(phases, Mapping):
        by_file = {Path(name).expanduser(): phase for name, phase in phases.items()}
        keys = [path if path in by_file else Path(path.name) for path in paths]
        if len({*keys}) != len(inputs) or {*keys} != {*by_file}:
            raise ValueError("phases, as a dictionary, must have each file's name once as a key")
        listed = [by_file[key] for key in keys]
    angles = check_array("phases", listed).ravel()
    radians = in_radians(angles, unit, lambda k: f"phases, entry {k + 1}")
    if paths and not isinstance(phases, Mapping):
        inputs = [paths[k] for k in order_for_phases(paths, radians)]
    return inputs, radians


def _read(
    given: object, name: str, options: QuadratureOptions, dataset: str | None, skip_lines: int
) -> Reading:
    single_column: bool | None = options.has_phase or None
    if options.columns and options.columns.by_place:
        single_column = len(options.columns.by_place) == 1
    with opened(given, name, single_column, skip_lines) as source:
        if not isinstance(source, Source):
            raise ValueError(
                f"{given if is_path(given) else name} holds a job's bits, and no quadratures; "
                "make a record of it with ingest"
            )
        return read_runs(source.narrowed(dataset), options)


def _read_vacuum(
    given: PathLike | ArrayLike, options: QuadratureOptions, heterodyne: bool, skip_lines: int
) -> tuple[np.ndarray, str]:
    """Its samples and their unit. It is laid out as the data are, or else plainly."""
    if not is_path(given) and not holds_named_arrays(given):
        return as_masked(given), ""  # type: ignore[arg-type]
    pair = ("i", "q") if heterodyne else ("phase", "value")
    plain = QuadratureOptions(phase_unit=options.phase_unit, pair=pair, needs_phases=False)
    is_single = not heterodyne and not (options.columns and len(options.columns.by_place) > 1)
    with opened(given, "vacuum", is_single, skip_lines) as source:
        if not isinstance(source, Source):
            raise ValueError("vacuum must hold samples of a quadrature, and holds a job's bits")
        if options.columns and _fits(options.columns, source):
            plain = replace(plain, columns=options.columns, axes=options.axes)
        elif not heterodyne and (first := source.arrays[:1]) and first[0].shape[1:] == (2,):
            plain = replace(plain, columns=Columns([None, "value"], {}))  # whatever the first is
        reading = read_runs(source, plain)
    return np.ma.concatenate([run.values for run in reading.runs]), reading.unit


def _fits(columns: Columns, source: Source) -> bool:
    if columns.by_name:
        names = {each.name for each in source.arrays}
        return names.issuperset(columns.by_name.values())
    is_matrix = len(source.arrays) == 1 and len(source.arrays[0].shape) == 2
    return len(columns.by_place) in (source.arrays[0].shape if is_matrix else [len(source.arrays)])


def _joined(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """All values, and a phase for all or for each."""
    if len({np.iscomplexobj(run.values) for run in runs}) > 1:
        raise ValueError("the files mix homodyne and heterodyne data; read each kind by itself")
    phases = [np.asanyarray(run.phases) for run in runs]
    if len(runs) == 1:
        return runs[0].values, phases[0]
    values = [run.values for run in runs]
    phases = [
        each if each.ndim else np.broadcast_to(each, len(run.values))
        for each, run in zip(phases, runs, strict=True)
    ]
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, values + phases)) else np.concatenate
    return join(values), join(phases)


def _in_words(inputs: Sequence[object], readings: Sequence[Reading]) -> str:
    """One line. Files that were read alike, but for their phase, are described once."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for each, reading in zip(inputs, readings, strict=True):
        name = each.name if isinstance(each, Path) else "the data"
        alike.setdefault(re.sub(r"at \S+° ", "each at a phase ", reading.words), []).append(
            (name, reading.words)
        )
    return " | ".join(
        ": ".join(files[0])
        if len(files) == 1
        else f"{files[0][0]} to {files[-1][0]}, {len(files)} files: {words}"
        for words, files in alike.items()
    )


def _warn_of_a_vacuum_among(inputs: Sequence[object]) -> None:
    names = [each.name for each in inputs if isinstance(each, Path)]
    marked = [name for name in names if _NO_SIGNAL.search(name)]
    if 0 < len(marked) < len(names):
        warn(
            f"{marked[0]} is read as data like the other files; if it is a reference, give it as "
            "vacuum"
        )


def _warn_of_stated_settings(
    remarks: Sequence[tuple[str, Remark]], has_efficiency: bool, is_scaled: bool
) -> None:
    """Conventions differ too much for such a remark to be applied unasked."""
    for option, is_given, default in (
        ("efficiency", has_efficiency, 1),
        ("vacuum_variance", is_scaled, 0.5),
    ):
        for where, remark in [] if is_given else remarks:
            if found := _STATED[option].search(remark.text):
                numerator, _, denominator = found.groups()[-1].partition("/")
                value = float(numerator) / (float(denominator or 1) or 1)
                if value / (2 if found.groupdict().get("twice") else 1) != default:
                    warn(f"{where} says {shown(remark.text)}, which is not applied; give {option}")
                    break
