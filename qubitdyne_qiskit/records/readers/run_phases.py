"""The one phase of a run of samples: from the user, a header, a remark or the file's name."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...model.checks import warn
from .angles import angle_in_name, in_radians
from .quadrature_runs import Reading


def take_given_phases(readings: list[Reading], places: list[str], given: np.ndarray) -> None:
    """One for each run, or the same list for each file, or one for each sample of an array."""
    for reading, where in zip(readings, places, strict=True):
        if reading.runs[0].phases is not None:
            raise ValueError(f"{where} has a column of phases; leave out phases, or give columns")
    runs = [run for reading in readings for run in reading.runs]
    if len(runs) == 1 and len(given) == len(runs[0].values) > 1 and places == ["the data"]:
        runs[0].phases = given
        readings[0].words += ", at the phases given"
        return
    if all(len(reading.runs) == len(given) > 1 for reading in readings):
        given = np.tile(given, len(readings))
    if len(given) != len(runs):
        parts = "files" if len(runs) == len(readings) else "columns or blocks of values"
        raise ValueError(f"phases has {len(given)} entries for {len(runs)} {parts}; give one each")
    for run, phase in zip(runs, given, strict=True):
        run.phases = phase
    for reading in readings:
        is_one = len(reading.runs) == 1
        reading.words += (
            f", at {_degrees(reading.runs[0].phases)} as given"
            if is_one
            else ", at the phases given"
        )


def take_stated_phases(reading: Reading, path: Path | None, where: str, unit: str | None) -> None:
    """From the headers and remarks, and from the file's name, which must agree with them."""
    runs = reading.runs
    named = angle_in_name(path.stem) if path else None
    if (column := runs[0].phases) is not None:
        if named is not None and np.ptp(column) == 0 and not _agree(named, column[0]):
            warn(
                f"{where} has {_degrees(named)} in its name; its column's {_degrees(column[0])} is "
                "used"
            )
        return
    stated = [run.stated for run in runs]
    if np.iscomplexobj(runs[0].values) and len(runs) == 1:
        if named or (stated[0] and stated[0][0]):
            warn(
                f"{where} names a phase, and its heterodyne values are not turned by it; give "
                "phases if it is the local oscillator's, or phases=0 if it is not"
            )
        runs[0].phases = np.zeros(())
        return
    if len(runs) == 1 and stated[0] is None and named is not None:
        runs[0].phases = np.array(named)
        reading.words += f", at {_degrees(named)} by its name"
        return
    if None in stated:
        raise ValueError(_no_phase(where, len(runs), path is not None))
    for run, (number, own_unit) in zip(runs, filter(None, stated), strict=True):
        is_confirmed = named is not None and _agree(named, np.radians(number))
        own_unit = own_unit or unit or ("deg" if is_confirmed and len(runs) == 1 else None)
        run.phases = in_radians(np.array([number]), own_unit, lambda _: where)[0]
    if named is not None and len(runs) > 1:
        warn(f"{where} gives {len(runs)} phases, which are used, and not the one in its name")
    elif named is not None and not _agree(named, runs[0].phases):
        raise ValueError(
            f"{where} has {_degrees(named)} in its name and {_degrees(runs[0].phases)} inside; "
            "give phases to say which is right"
        )
    reading.words += (
        f", at {_degrees(runs[0].phases)} as it states"
        if len(runs) == 1
        else f", at the {len(runs)} phases that it states"
    )


def _degrees(phase: np.ndarray | float | None) -> str:
    return f"{np.degrees(phase or 0.0):.6g}°"


def _agree(first: float, second: np.ndarray | float | None) -> bool:
    """To the rounding that a file's name may have."""
    return abs(np.angle(np.exp(1j * (first - (second or 0.0))))) < 0.01


def _no_phase(where: str, runs: int, is_file: bool) -> str:
    if runs > 1:
        return (
            f"{where} has {runs} columns or blocks of values, and does not plainly give the phase "
            "of each; give phases, one for each, or phase_unit if bare numbers head them"
        )
    if not is_file:
        return f"{where} hold values only; give phases, or name an array of phases with columns"
    return (
        f"{where} holds values only, and its name does not plainly give their phase, as "
        "x_-30deg.npy or x_0.52rad.txt would; give phases, one for each file"
    )
