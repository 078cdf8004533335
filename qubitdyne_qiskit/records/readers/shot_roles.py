"""Which arrays or columns hold the bits or the readout points, by name and by content."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ...model.checks import warn
from .bitstrings import SCIENTIFIC, bare_strings, check_bitstrings, could_be_bits
from .contents import FEWEST_TO_JUDGE, is_counter, is_ramp, is_whole
from .leftovers import account_for, is_constant, kind_of, plainly
from .named_arrays import NamedArray, Source, in_numerical_order, listing
from .names import families, meaning_of, words_in
from .options import Roles

ROLES = ("bits", "points", "i", "q", "count", "setting", "shot", "round", "herald", "keep")
DATA_ROLES = ("bits", "points", "i", "q")
_NOT_SHOTS = ("time", "statistic", "flag", "setting", "phase", "count", "title")
_MOST_STRING_COLUMNS = 32
_COUNTS_OR_COUNTER = frozenset({"n", "num", "number", "of", "shots"})


def is_layout(roles: Sequence[str]) -> bool:
    """Whether these roles give shots in exactly one way."""
    once = [role for role in roles if role not in DATA_ROLES]
    data = {*roles} & {*DATA_ROLES}
    return data in ({"bits"}, {"points"}, {"i"}, {"i", "q"}) and len({*once}) == len(once)


def are_columns(arrays: Sequence[NamedArray]) -> bool:
    """Whether they make up one table."""
    return len({each.shape for each in arrays}) == 1 and all(
        len(each.shape) == 1 and each.repeats is None for each in arrays
    )


def find_roles(
    source: Source, arrays: Sequence[NamedArray], rounds: int, wants_points: bool
) -> tuple[Roles, list[str]]:
    """The roles of one setting's arrays, and words for those that are skipped."""
    roles = None
    if are_columns(arrays) and source.chosen is None and (len(arrays) > 1 or source.is_table):
        roles = (_point_columns if wants_points else _bit_columns)(source, arrays, rounds)
    if roles is None:
        roles = (_point_arrays if wants_points else _bit_arrays)(source, arrays, rounds)
    data = [array for each in roles.values() for array in each]
    first = data[0]
    unused = [array for array in arrays if array not in data]
    skipped = []
    for array in list(unused):
        role = _side_role(array, first, unused, rounds)
        if role and role not in roles:
            roles[role] = [array]
            unused.remove(array)
        elif kind_of(array) == "count" and "avg" in words_in(array.name):
            _check_single_shots(array)
            skipped.append(array.label)
            unused.remove(array)
        elif _is_other_form(array, first) or array.repeats is not None or first.repeats is not None:
            skipped.append(array.label)
            unused.remove(array)
    if "bits" in roles and len(roles["bits"]) == 1 and first.is_text and "count" not in roles:
        _find_counts(roles, unused, rounds)
    lengths = (
        first.shape
        if len(first.shape) == 1
        else [n for n in first.shape if n != rounds] or [rounds]
    )
    role = next(iter(roles))
    named = (
        f'"{role}={first.name}"' if len(roles[role]) == 1 and first.name else f'such as "-,{role}"'
    )
    if "q" in roles and len(roles["q"]) == 1 and first.name:
        named = f'"i={first.name},q={roles["q"][0].name}"'
    option = f"columns {named} to leave it out, or give it a role: count, setting, herald or keep"
    is_plain = (len(roles[role]) > 1 and bool(first.name)) or not source.is_table
    return roles, skipped + account_for(unused, lengths, option, certain=is_plain)


def _is_other_form(array: NamedArray, data: NamedArray) -> bool:
    """The points beside their bits, or the bits beside their points."""
    is_data = kind_of(array) in ("i", "q", "points") or (
        kind_of(array) == "bits" and kind_of(data) != "bits"
    )
    return is_data and (len(array.shape) > 1 or not data.is_text)


def _check_single_shots(averaged: NamedArray) -> None:
    if averaged.sample is not None and np.nanmax(averaged.sample, initial=0) > 1:
        raise ValueError(
            f"in {averaged.where}, {averaged.label} says that the bins hold averages; a record "
            "needs each readout by itself"
        )


def _side_role(
    array: NamedArray, data: NamedArray, unused: Sequence[NamedArray], rounds: int
) -> str | None:
    """The role of a column that says which setting, shot or round a row is, or how many."""
    kind, strange = meaning_of(array.name)
    if array.shape != data.shape or len(array.shape) != 1 or strange:
        return None
    if kind == "count" and data.is_text and "avg" not in words_in(array.name):
        return "count"
    if kind == "setting":
        return "setting"
    if kind == "phase" and not is_constant(array):
        return None if any(kind_of(each) == "setting" for each in unused) else "setting"
    if kind == "round" and not is_constant(array):
        return "round"
    is_long = any(kind_of(each) == "round" for each in unused)
    is_shot = {"shot", "shots", "rep", "repetition"} & {*words_in(array.name)}
    return "shot" if kind == "counter" and is_shot and is_long else None


def _find_counts(roles: Roles, unused: list[NamedArray], rounds: int) -> None:
    """Numbers beside bitstrings, with no name that settles it, count shots or count rows."""
    strings = roles["bits"][0]
    candidates = [
        each
        for each in unused
        if each.shape == strings.shape
        and is_whole(each.sample)
        and _COUNTS_OR_COUNTER.issuperset(words_in(each.name))
    ]
    if len(candidates) == 2 and is_counter(candidates[0].sample, 2):
        del candidates[0]
    if len(candidates) != 1 or (numbers := candidates[0].sample) is None:
        return
    column = candidates[0]
    steps = np.diff(numbers.astype(float))
    is_first = (column.column or 0) < (strings.column or 0)
    always_rises = len(numbers) > 1 and (steps > 0).all()
    outcomes_repeat = len(np.unique(strings.first_entries)) < len(strings.first_entries)
    # pandas gives its index an empty name, and a table of counts lists each outcome once.
    is_index = is_first and bool(strings.name) and not column.name
    counts_rows = len(numbers) > 2 and (steps == 1).all()
    if is_index or counts_rows or (always_rises and outcomes_repeat):
        unused[unused.index(column)] = replace(column, name=column.name or "index")
        return

    never_falls = len(numbers) > 2 and (steps >= 0).all() and steps.any()
    lists_every_outcome = rounds < 20 and len(numbers) == 2**rounds
    is_like_a_label = (numbers == 0).any() and (never_falls or numbers.max() <= 1)
    where = f"in {column.where}, {column.label}"
    advice = (
        f'give columns "{"count,bits" if is_first else "bits,count"}" if it counts shots, or put '
        '"-", "setting" or "herald" in place of "count"'
    )
    if is_like_a_label and not lists_every_outcome:
        raise ValueError(f"{where} may be a setting or a herald, and not counts; {advice}")
    if always_rises and len(numbers) >= FEWEST_TO_JUDGE:
        raise ValueError(f"{where} only rises, as a counter or a time does; {advice}")
    if outcomes_repeat or (never_falls and is_first):
        cause = "outcomes repeat" if outcomes_repeat else "it never falls"
        warn(f"{where} is taken for counts, though {cause}; {advice}")
    roles["count"] = [column]
    unused.remove(column)


def _strings_in(array: NamedArray, count: int = 200) -> list[str]:
    if not array.is_text:
        return []
    return [each.decode(errors="replace") for each in bare_strings(array.first_entries[:count])]


def _share_of_bitstrings(array: NamedArray, rounds: int) -> float:
    strings = _strings_in(array)
    return sum(could_be_bits(each, rounds) for each in strings) / max(1, len(strings))


def _numbered_by_round(columns: Sequence[NamedArray], rounds: int) -> dict[str, list[NamedArray]]:
    """Each set of columns such as r0, r1, ... that has one for each round, in their order."""
    found = families([each.name for each in columns])
    return {
        stem: [columns[k] for k in places]
        for stem, places in found.items()
        if len(places) == rounds and meaning_of(stem).kind not in _NOT_SHOTS
    }


def _one_for_each_round(columns: Sequence[NamedArray], rounds: int) -> list[NamedArray] | None:
    """The columns that are left when counters and the like are set aside, if they are enough."""
    named_otherwise = [each for each in columns if kind_of(each) in (*_NOT_SHOTS, "round")]
    rest = [each for each in columns if each not in named_otherwise or re.search(r"\d", each.name)]
    if len(rest) > rounds and len(rest) - rounds <= 8:
        # A round's bits cannot rise three times in a row.
        ends = {*rest[: len(rest) - rounds], *rest[rounds:]}
        rest = [
            each
            for each in rest
            if each not in ends
            or not (plainly(each) or is_counter(each.sample, 3) or is_ramp(each.sample, 4))
        ]
    if len(rest) != rounds:
        return None
    if len({re.sub(r"\d+", "#", each.name) for each in rest}) == 1:
        rest.sort(key=lambda each: in_numerical_order(each.name))
    return rest


def _bit_columns(source: Source, columns: Sequence[NamedArray], rounds: int) -> Roles | None:
    numbered = _numbered_by_round(columns, rounds)
    numbered = {
        s: c for s, c in numbered.items() if meaning_of(s).kind not in ("i", "q")
    } or numbered
    if len(numbered) > 1:
        _refuse(
            source,
            [each[0] for each in numbered.values()],
            "several sets of columns that could be the rounds",
        )
    if numbered:
        return {"bits": next(iter(numbered.values()))}
    named = [each for each in columns if kind_of(each) == "bits"]
    searched = columns if len(columns) <= _MOST_STRING_COLUMNS else named
    searched = [each for each in searched if kind_of(each) not in _NOT_SHOTS]
    shares = {each: _share_of_bitstrings(each, rounds) for each in searched}
    strings = [each for each in searched if shares[each] > 0.5]
    strings = [each for each in strings if each in named] or strings
    if len(strings) > 1:
        best = max(shares[each] for each in strings)
        strings = [each for each in strings if shares[each] == best]
        # Counts such as 100 and 101 can pass for bits, but never start with 0.
        strings = [
            each for each in strings if any(s[0] == "0" for s in _strings_in(each))
        ] or strings
    if len(strings) > 1:
        _refuse(source, strings, "several columns that could be the bits")
    if strings:
        return {"bits": strings}
    by_round = _one_for_each_round(columns, rounds)
    if by_round and (rounds == 1 or len(named) != 1):
        return {"bits": by_round}
    if groups := _groups_of_one_string(searched, rounds):
        return {"bits": groups}
    if len(named) == 1:
        return {"bits": named}
    if not source.is_table:
        return None
    if len(columns) == 2:  # "1,01E+23"
        joined = [",".join(pair) for pair in zip(*map(_strings_in, columns), strict=False)]
        if any(map(SCIENTIFIC.fullmatch, joined)):
            check_bitstrings(joined, rounds, lambda row: f"{source.where}, {columns[0].place(row)}")
    if len(columns) <= 2 and searched:
        return {"bits": [max(searched, key=lambda each: sum(map(len, _strings_in(each))))]}
    if {"i", "q"} <= {*map(kind_of, columns)}:
        raise ValueError(f"{source.where} holds readout points, and no bits; give a discriminator")
    turn = ' If it has a row for each round, give axes "round,shot"' * (
        columns[0].shape[0] == rounds
    )
    raise ValueError(
        f"{source.where} has {len(columns)} columns, and the protocol has {rounds} rounds; it "
        "should hold a bitstring on each line, or a row for each shot with a column for each "
        'round. For other columns beside those give columns, such as "-,bits" or '
        f'"herald,bits".{turn}'
    )


def _groups_of_one_string(columns: Sequence[NamedArray], rounds: int) -> list[NamedArray] | None:
    """Registers, each in its column, with the last rounds' first as Qiskit prints them."""
    groups = []
    for column in columns:
        strings = _strings_in(column)
        if strings and len({*map(len, strings)}) == 1 and not "".join(strings).strip("01"):
            groups.append((column, len(strings[0])))
    if len(groups) < 2 or sum(width for _, width in groups) != rounds:
        return None
    chosen = [column for column, _ in groups]
    if not any(each.name for each in chosen):
        return chosen
    order = next(iter(families([each.name for each in chosen]).values()), [])
    return [chosen[k] for k in order[::-1]] if len(order) == len(chosen) else None


def _point_columns(source: Source, columns: Sequence[NamedArray], rounds: int) -> Roles | None:
    numbered = _numbered_by_round(columns, rounds)
    by_kind = {meaning_of(stem).kind: members for stem, members in numbered.items()}
    if "i" in by_kind and "q" in by_kind:
        return {"i": by_kind["i"], "q": by_kind["q"]}
    if len(numbered) == 1:
        return {"points": next(iter(numbered.values()))}
    if (not numbered and {"i", "q", "points"} & {*map(kind_of, columns)}) or not source.is_table:
        return None
    if by_round := _one_for_each_round(columns, rounds):
        return {"points": by_round}
    if len(columns) == 1:
        return {"points": list(columns)}
    raise ValueError(
        f"{source.where} has {len(columns)} columns for {rounds} rounds, and does not say which "
        'are I and Q; name them I0, Q0, I1, ..., or give columns "i,q" if they alternate so'
    )


def _could_hold_shots(array: NamedArray, rounds: int) -> bool:
    if (kind_of(array) in _NOT_SHOTS and array.repeats is None) or "scope" in words_in(array.name):
        return False
    if array.repeats is not None:
        return True
    if array.is_text and _share_of_bitstrings(array, rounds) > 0.5:
        return True
    is_axis = array.axes == (array.name.rpartition("/")[2],)
    return not is_axis and ((rounds in array.shape and len(array.shape) > 1) or rounds == 1)


def _best(source: Source, found: Sequence[NamedArray], what: str) -> NamedArray:
    certain = [each for each in found if not meaning_of(each.name).strange]
    found = certain if len(certain) == 1 else found
    if len(found) > 1:
        _refuse(source, found, f"several arrays that could be {what}")
    return found[0]


def _bit_arrays(source: Source, arrays: Sequence[NamedArray], rounds: int) -> Roles:
    if source.chosen or len(arrays) == 1:
        return {"bits": [source.chosen or arrays[0]]}
    possible = [each for each in arrays if _could_hold_shots(each, rounds)]
    named = [each for each in arrays if kind_of(each) == "bits" and each.size >= rounds]
    for stem, places in families([each.name for each in named]).items():
        parts = [named[k] for k in places]
        if len(parts) > 1 and "record" in stem and sum(map(_width_of, parts)) == rounds:
            return {"bits": parts[::-1] if parts[0].is_text else parts}
    holding_bits = [
        each for each in possible if each.is_text or each.repeats is not None or _holds_bits(each)
    ]
    # Memory has the order of the shots, which counts have lost.
    in_order = [each for each in holding_bits if each.repeats is None]
    if len(in_order) == 1 and len(holding_bits) == 2:
        holding_bits = in_order
    found = holding_bits or [each for each in named if each in possible] or named
    preferred = [each for each in found if each in named]
    if len(preferred) == 1 < len(found) and not meaning_of(preferred[0].name).strange:
        groups = {each.name.rpartition("/")[0] for each in found}
        found = preferred if len(groups) == 1 else found
    if not found:
        if {"i", "q", "points"} & {*map(kind_of, arrays)}:
            raise ValueError(
                f"{source.where} holds readout points, and no bits; give a discriminator"
            )
        _refuse(source, arrays, f"nothing that is plainly the bits of {rounds} rounds")
    if len(found) > 1:
        _refuse(source, found, "several arrays that could be the bits")
    return {"bits": found}


def _width_of(array: NamedArray) -> int:
    return len(_strings_in(array, 1)[0]) if array.is_text else array.shape[-1]


def _holds_bits(array: NamedArray) -> bool:
    sample = array.sample
    return sample is not None and bool(np.isin(sample[np.isfinite(sample)], (0, 1, -1)).all())


def _point_arrays(source: Source, arrays: Sequence[NamedArray], rounds: int) -> Roles:
    usable = [each for each in arrays if "scope" not in words_in(each.name)]
    # Calibration shots may lie beside the data, with another shape.
    shaped = [each for each in usable if _could_hold_shots(each, rounds)] or usable
    if source.chosen:
        if kind_of(source.chosen) not in ("i", "q"):
            return {"points": [source.chosen]}
        group = source.chosen.name.rpartition("/")[0]
        other = "q" if kind_of(source.chosen) == "i" else "i"
        partners = [
            each for each in usable if kind_of(each) == other and each.name.startswith(group)
        ]
        twins = [each for each in partners if _differ_by_i_and_q(each.name, source.chosen.name)]
        shaped = [source.chosen, *(twins or partners)]
    i, q = ([each for each in shaped if kind_of(each) == part] for part in "iq")
    if i and q:
        return {"i": [_best(source, i, "I")], "q": [_best(source, q, "Q")]}
    if i:
        return {"i": [_best(source, i, "I")]}
    if len(arrays) == 1:
        return {"points": list(arrays)}
    found = [
        each
        for each in shaped
        if kind_of(each) not in (*_NOT_SHOTS, "q")
        and not _holds_bits(each)
        and (
            each.data.dtype.kind == "c"
            or _could_hold_shots(each, rounds)
            or kind_of(each) == "points"
        )
    ]
    if not found:
        _refuse(source, arrays, f"nothing that is plainly the readout points of {rounds} rounds")
    if len(found) > 1:
        _refuse(source, found, "several arrays that could be the readout points")
    return {"points": found}


def _differ_by_i_and_q(first: str, second: str) -> bool:
    return re.sub("[iq]", "", first.lower()) == re.sub("[iq]", "", second.lower())


def _refuse(source: Source, arrays: Sequence[NamedArray], found: str) -> NoReturn:
    raise ValueError(
        f"{source.where} has {found}: {listing(arrays, shapes=not source.is_table)}. Name one "
        'array or group with dataset, or give columns, such as "bits=NAME" or "i=NAME,q=NAME". A '
        'name with "setting-K" in it says which setting it is of'
    )
