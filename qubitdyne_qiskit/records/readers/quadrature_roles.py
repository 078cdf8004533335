"""Which column holds the phases and which the values, by name and by content."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ...model.checks import shown, warn
from .angles import RADIANS_IN, angle_in_name, mentions_an_angle, stated_angle
from .cell_numbers import as_bytes, number_in
from .contents import (
    is_argument_of,
    is_clock,
    is_counter,
    is_magnitude_of,
    is_ramp,
    is_whole,
    spread_like_a_quadrature,
)
from .leftovers import account_for, is_constant, kind_of, plainly
from .named_arrays import NamedArray, Source, listing
from .names import families, meaning_of, words_in
from .options import Roles

ROLES = ("phase", "value", "i", "q", "magnitude", "argument", "setting", "vacuum", "herald", "keep")
_NEVER_VALUES = ("phase", "time", "count", "statistic", "flag", "setting", "round", "title", "bits")
# A quadrature turns sign after π, so a useful scan of the phase spans a good part of that.
_SHORTEST_SCAN = 1.0
_PHASE_AND_NUMBER = re.compile(
    r"(?<![/(\[*])(?<![/(\[*] )(?<![\d.])[\d.]+_?(deg|rad|°)[^)\]]*$", re.I
)


def is_layout(roles: Sequence[str]) -> bool:
    """Whether these roles give values in exactly one way."""
    data = {*roles} & {"value", "i", "q", "magnitude", "argument"}
    once = [role for role in roles if role != "value"]
    is_complete = data in ({"value"}, {"i", "q"}, {"magnitude", "argument"})
    return is_complete and len({*once}) == len(once) and not {"phase", "setting"} <= {*roles}


def _is_complex(array: NamedArray) -> bool:
    return array.sample is not None and bool(np.iscomplex(array.sample).any())


def _real_sample(array: NamedArray) -> np.ndarray | None:
    return None if array.sample is None or _is_complex(array) else array.sample.real


def roles_by_place(
    source: Source,
    columns: Sequence[NamedArray],
    *,
    has_phase: bool,
    phase_unit: str | None,
    pair: tuple[str, str],
) -> tuple[Roles, list[str]]:
    """The roles of columns that have no names, and words for those that are skipped.

    Args:
        source: What they are from.
        columns: In order.
        has_phase: Whether something else gives the phase, such as the file's name.
        phase_unit: The user's.
        pair: What two columns are taken for.
    """
    first = _real_sample(columns[0])
    counts_rows = is_counter(first) and first is not None and first[0] in (0, 1)
    is_pair = len(columns) == 2 and pair[0] == "phase"
    could_be_phases = is_pair and (not has_phase or _is_scan(first) or _is_scan(first, "deg"))
    skipped = []
    if len(columns) > 2:
        could_be_phases = not counts_rows and _is_scan(first, phase_unit)
    if len(columns) > 1 and not could_be_phases and plainly(columns[0]):
        skipped = account_for(columns[:1], columns[0].shape, "columns")
        columns = columns[1:]
    if len(columns) == 1:
        _refuse_a_clock(source, columns[0])
        return {"value": [columns[0]]}, skipped
    if len(columns) > 2:
        raise ValueError(
            f"{source.where} has {len(columns) + len(skipped)} columns and no header, which does "
            "not say what they hold; name them phase and value, or I and Q, or give columns, such "
            'as "i,q" or "-,phase,value". For a column at each phase give phases'
        )
    if pair[0] == "phase":
        _check_unnamed_phases(source, columns[0], has_phase, phase_unit)
        _refuse_a_clock(source, columns[1])
    return {role: [array] for role, array in zip(pair, columns, strict=True)}, skipped


def _is_scan(column: np.ndarray | None, unit: str | None = None) -> bool:
    """Whether a ramp spans a whole number of quarter turns, give or take its last step."""
    if column is None or not is_ramp(column):
        return False
    span = abs(float(column[-1] - column[0])) * RADIANS_IN[unit or "rad"] / (np.pi / 2)
    step = span / (len(column) - 1)
    if unit != "deg" and is_whole(column):
        return False
    return any(round(each) >= 1 and abs(each - round(each)) < 0.01 for each in (span, span + step))


def _refuse_a_clock(source: Source, array: NamedArray) -> None:
    if is_clock(array.sample):
        raise ValueError(
            f"in {source.where}, {array.label} rises steadily, as a counter or a time does and a "
            'quadrature does not; give columns, such as "value,-" or "phase,value"'
        )


def _check_unnamed_phases(
    source: Source, array: NamedArray, has_phase: bool, phase_unit: str | None
) -> None:
    if has_phase:
        raise ValueError(
            f"{source.where} has a phase in its name and two columns with no header; give columns "
            '"-,value" to use the name, or "phase,value" to use the first column'
        )
    column = np.ma.compressed(array.numbers())
    if _is_complex(array) or spread_like_a_quadrature(column.real):
        raise ValueError(
            f"{source.where} has no header, and its first column does not look like phases; give "
            'columns "i,q" for heterodyne data, "value,phase", or "phase,value" if it is one'
        )
    column = column.real
    if phase_unit or len(column) < 20 or not is_ramp(column) or _is_scan(column):
        return
    doubt = (
        f"{source.where} has no header, and its first column rises steadily from {column[0]:g} to "
        f"{column[-1]:g}, as a time or a counter does"
    )
    if np.ptp(column) < _SHORTEST_SCAN or is_whole(column):
        raise ValueError(
            f'{doubt}; give columns "-,value" and phases if it is one, or else phase_unit "deg" '
            'or "rad"'
        )
    if abs(column).max() <= 2 * np.pi + 0.5:
        warn(f'{doubt}; it is taken for phases, so give columns "phase,value" to confirm that')


def own_angle(array: NamedArray, phase_unit: str | None) -> tuple[float, str | None] | None:
    """The phase that an array's name or attributes give to all its values, and its unit."""
    if kind_of(array) in ("i", "q"):
        return None
    if kind_of(array) == "phase":  # "theta = 0.5" heads values, and "phase (0 to 90 deg)" phases
        is_joined = _PHASE_AND_NUMBER.search(array.name)
        radians = angle_in_name(array.name) if is_joined else None
        return stated_angle(array.name) or (None if radians is None else (radians, "rad"))
    bare = number_in(array.name)
    if isinstance(bare, float):
        unit = array.unit.strip("()[] ").lower().replace("°", "deg")[:3]
        unit = phase_unit or (unit if unit in RADIANS_IN else "")
        return (bare, unit) if unit else None
    if found := stated_angle(array.name):
        return found
    if (radians := angle_in_name(array.name)) is not None:
        return radians, "rad"
    stated = [found for each in array.remarks if (found := stated_angle(each.text))]
    return stated[-1] if stated else None


def roles_by_name(
    source: Source, arrays: Sequence[NamedArray], *, phase_count: int, phase_unit: str | None
) -> tuple[Roles, list[str]]:
    """The roles of named arrays, and words for those that are skipped.

    `phase_count` is how many phases the user gave.
    """
    for tally in (each for each in arrays if kind_of(each) == "count" and source.is_table):
        if not meaning_of(tally.name).strange and not is_clock(tally.sample):
            raise ValueError(
                f"{source.where} has a column {tally.label}, as a histogram or photon counts do, "
                "and tomography needs a row for each sample; give columns if it is to be ignored"
            )
    by_kind: dict[str, list[NamedArray]] = {}
    for array in arrays:
        by_kind.setdefault(_kind_by_content(array, arrays, phase_unit), []).append(array)
    roles, certain = _data_roles(source, arrays, by_kind, phase_count)
    data = [array for each in roles.values() for array in each]
    unused = [array for array in arrays if array not in data]
    skipped = []

    if (points := _points_of(roles)) is not None:
        for array in list(unused):
            derived = is_argument_of(array.sample, points), is_magnitude_of(array.sample, points)
            if any(derived) and array.shape == data[0].shape:
                skipped.append(f"{array.label} ({'angle' if derived[0] else 'size'} of I + iQ)")
                unused.remove(array)
    phases = [each for each in by_kind.get("phase", []) if each in unused]
    settings = [each for each in by_kind.get("setting", []) if each in unused]
    if len(roles.get("value", [])) <= 1 or phases:
        if len(phases) > 1:
            _refuse(source, phases, "several columns that could be the phases")
        if phases:
            roles["phase"] = phases
            skipped += [
                f"{each.label} (numbers the phases)"
                for each in settings
                if _numbers(each, phases[0])
            ]
            unused = [
                a
                for a in unused
                if a not in phases and not (a in settings and _numbers(a, phases[0]))
            ]
        elif len(settings) == 1 and not is_constant(settings[0]):
            roles["setting"] = settings
            unused.remove(settings[0])
    # Values that the names put in a lower rank are rivals still, if they are as many.
    rivals = [each for each in unused if each in by_kind.get("at an angle", [])]
    if rivals:
        _refuse(source, [*data, *rivals], "several arrays that could be the values")
    example = ",".join(f"{role}={each[0].name}" for role, each in roles.items())
    option = f'columns "{example}"' if len(roles.get("value", [])) <= 1 else "columns"
    return roles, skipped + account_for(unused, data[0].shape, option, certain)


def _kind_by_content(array: NamedArray, arrays: Sequence[NamedArray], unit: str | None) -> str:
    """The kind that its name gives, unless its content rules that out.

    Three more kinds come of this: "empty", "clock", and "at an angle" for values at one phase.
    """
    kind = kind_of(array)
    sample = array.sample
    if array.is_text and not np.strings.str_len(as_bytes(array.first_entries)).any():
        return "empty"
    if kind == "setting" and sample is not None and not is_whole(sample):
        return "phase" if meaning_of(words_in(array.name)[0]).kind == "phase" else kind
    if kind == "phase":
        return "at an angle" if own_angle(array, unit) else kind
    if kind in _NEVER_VALUES:
        return kind
    if len(arrays) > 1 and len(array.shape) == 1 and sample is not None:
        # "i" and "sample" name counters as often as values, so a few rows must decide.
        counts_by_one = len(sample) > 1 and is_whole(sample) and (np.diff(sample * 1) == 1).all()
        if is_clock(sample) or (kind in ("i", "data") and counts_by_one):
            return "clock"
    is_angle = number_in(array.name) is not None or mentions_an_angle(array.name)
    return (
        "at an angle" if own_angle(array, unit) or (is_angle and kind not in ("i", "q")) else kind
    )


def _data_roles(
    source: Source,
    arrays: Sequence[NamedArray],
    by_kind: dict[str, list[NamedArray]],
    phase_count: int,
) -> tuple[Roles, bool]:
    """The arrays that hold the values, and whether their names make that certain."""

    def best(*kinds: str) -> list[NamedArray]:
        found = [array for kind in kinds for array in by_kind.get(kind, [])]
        return [each for each in found if not meaning_of(each.name).strange] or found

    def pair(first: list[NamedArray], second: list[NamedArray]) -> tuple[Roles, bool]:
        if source.chosen in first + second:
            group = source.chosen.name.rpartition("/")[0]
            first, second = (
                [a for a in each if a.name.startswith(group)] for each in (first, second)
            )
        if len(first) != 1 or len(second) != 1:
            _refuse(source, first + second, "several arrays that could be I and Q")
        return {"i": first, "q": second}, True

    i, q, x, y = best("i"), best("q"), best("x"), best("y")
    if source.chosen and not (source.chosen in i + q and i and q):
        return {"value": [source.chosen]}, True
    if q and (i or x):
        return pair(i or x, q)
    if i and (
        named := [a for a in best("value") if any(w.startswith("quad") for w in words_in(a.name))]
    ):
        return pair(i, named)  # "in-phase, quadrature"
    if x and y:
        # These are the axes of a plot, unless a lock-in amplifier's R or θ confirms them.
        points = _points_of({"i": x, "q": y})
        others = (each.sample for each in arrays if each not in x + y)
        if points is not None and any(
            is_argument_of(s, points) or is_magnitude_of(s, points) for s in others
        ):
            return pair(x, y)
        _refuse(source, arrays)
    if at_angles := by_kind.get("at an angle"):
        return {"value": at_angles}, True

    unnamed = [
        each for kind in ("unknown", "blank", "y", "counter") for each in by_kind.get(kind, [])
    ]
    unnamed = [each for each in unnamed if not plainly(each)]
    is_alone = not by_kind.get("phase") or bool(y)
    ranks = [
        (best("value", "x") + [each for each in best("points") if _is_complex(each)], True),
        (q, True),
        ([each for each in unnamed + best("data") if _is_complex(each)], False),
        (best("data", "magnitude"), False),
        (unnamed + i + best("points") if is_alone else [], False),
        ([each for each in best("clock") if kind_of(each) in ("value", "x", "i", "q")], True),
    ]
    values, certain = next((rank for rank in ranks if rank[0]), ([], False))
    if values and values[0] in by_kind.get("clock", []):
        warn(f"in {source.where}, {values[0].label} rises steadily, as a counter or a time does")
        if sorted(map(kind_of, values)) == ["i", "q"]:
            return pair(*([each for each in values if kind_of(each) == part] for part in "iq"))
    if len(values) > 1 and not by_kind.get("phase"):
        is_family = len(values) in map(len, families([each.name for each in values]).values())
        if len(values) == phase_count or (
            is_family and phase_count % len(values) == 0 < phase_count
        ):
            return {"value": values}, certain
    if len(values) > 1 and values[0] in unnamed and source.is_table:
        _refuse(source, arrays)
    if len(values) != 1:
        _refuse(
            source, values or arrays, "several arrays that could be the values" if values else ""
        )
    if len(arrays) == 1 and len(values[0].shape) == 1 and kind_of(values[0]) != "value":
        _refuse_a_clock(source, values[0])
    sample = _real_sample(values[0])
    is_unsigned = kind_of(values[0]) == "magnitude" and sample is not None and (sample >= 0).all()
    if is_unsigned and (by_kind.get("phase") or values[0].size > 20):
        raise ValueError(
            f"in {source.where}, {values[0].label} is never negative, so it may be the size of "
            'I + iQ; give columns with the roles "magnitude" and "argument" if it is, and with '
            '"value" if it is a quadrature'
        )
    return {"value": values}, certain


def _points_of(roles: Roles) -> np.ndarray | None:
    """The first values, if they are complex."""
    if "value" in roles:
        return roles["value"][0].sample if _is_complex(roles["value"][0]) else None
    real = roles["i"][0].sample
    imag = roles["q"][0].sample
    return None if real is None or imag is None or real.shape != imag.shape else real + 1j * imag


def _numbers(setting: NamedArray, phase: NamedArray) -> bool:
    """Whether each setting has one phase, so that it says nothing more."""
    if setting.shape != phase.shape or len(setting.first_entries) != len(phase.first_entries):
        return False
    pairs = {*zip(setting.first_entries.tolist(), phase.first_entries.tolist(), strict=True)}
    return len(pairs) == len({each for each, _ in pairs})


def _refuse(source: Source, arrays: Sequence[NamedArray], found: str = "") -> NoReturn:
    if source.is_table and not found:
        header = shown(", ".join(each.name for each in arrays))
        raise ValueError(
            f"{source.where} has {len(arrays)} columns and the header {header}, which does not say "
            "what they hold; name them phase and value, or I and Q, or give columns, such as "
            '"i,q" or "-,phase,value"'
        )
    raise ValueError(
        f"{source.where} has {found or 'nothing that is plainly the values'}: "
        f"{listing(arrays, shapes=not source.is_table)}. Name one array or group with dataset, or "
        'give columns, such as "phase=NAME,value=NAME" or "i=NAME,q=NAME"; for one at each phase, '
        "give phases"
    )
