"""Sorting the shots in a file or an object among an export's settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model.checks import check_integer, shown, warn
from ...protocols.interface import PROTOCOLS
from ..packing import Packed, inverted, without
from ..providers import CircuitResult
from .export_settings import Expected, FileSetting, settings_named
from .in_memory import source_of
from .leftovers import kind_of
from .named_arrays import NamedArray, Source, listing
from .names import families, meaning_of, setting_in
from .opening import opened
from .shot_layouts import Batch, ShotOptions, oriented, read_batches

_ANY_NUMBER = 10**9


def read_shots(
    found: Source | list[CircuitResult],
    where: str,
    settings: Sequence[Expected],
    file: FileSetting,
    options: ShotOptions,
) -> list[Batch]:
    """Batches that each know their setting: by their own word, or their place, or the file's."""

    def rounds_of(setting: int | None, place: int | None) -> int:
        index = next(each for each in (setting, file.index, place, 0) if each is not None)
        return settings[min(index, len(settings) - 1)].rounds

    batches = _batches(found, where, settings, rounds_of, options)
    unsettled = [each for each in batches if each.setting is None]
    if not unsettled:
        if file.is_named and len(batches) == 1 and batches[0].setting != file.index:
            raise ValueError(
                f"{where} is named for setting {file.index}, and holds setting "
                f"{batches[0].setting} by its own word; correct one of the two"
            )
    elif file.index is not None and len({each.place for each in unsettled}) == 1:
        for each in unsettled:
            each.setting = file.index
    elif len(unsettled) == len(settings) > 1 and not file.is_named and unsettled[-1].place:
        for each in unsettled:
            each.setting = each.place
    else:
        raise ValueError(
            file.problem
            or f"{where} holds results of {len(unsettled)} circuits, and the export has "
            f"{len(settings)} settings; give a file for each, named for its setting, such as "
            '"setting-0.json"'
        )
    for each in batches:
        expected = settings[each.setting or 0]
        name = each.origin.pop("name", None)
        if name in PROTOCOLS and name != expected.kind:
            raise ValueError(
                f"{where} holds a circuit named {name!r} for setting {each.setting}, which is "
                f'{expected.kind}; name each circuit for its setting, such as "setting-0"'
            )
        if each.origin.pop("rounds") != expected.rounds:
            raise ValueError(
                f"setting {each.setting} has {expected.rounds} rounds, unlike the others in "
                f"{where}; give it an array of its own"
            )
    return batches


def read_one_setting(
    given: object, rounds: int, index: int | str | None, options: ShotOptions
) -> Packed:
    """With no export to go by. `index` chooses if there are several settings."""
    where = str(given) if isinstance(given, str | Path) else "the data"
    with opened(given, where, skip_lines=options.skip_lines) as found:
        if isinstance(index, str) and isinstance(found, Source):
            options = replace(options, dataset=index)
            index = None
        batches = _batches(found, where, [], lambda *_: rounds, options)
    if isinstance(index, str):
        batches = [each for each in batches if each.origin.get("name") == index]
        index = None
    if index is None and len(batches) != 1:
        raise ValueError(f"{where} holds {len(batches)} settings; choose one with index=")
    numbers = [k if each.setting is None else each.setting for k, each in enumerate(batches)]
    if index is not None and check_integer("index", index, 0, _ANY_NUMBER) not in numbers:
        raise ValueError(f"index must be one of {shown(numbers)}, got {index}")
    return batches[0 if index is None else numbers.index(index)].packed


def _batches(
    found: Source | list[CircuitResult],
    where: str,
    settings: Sequence[Expected],
    rounds_of: Callable[[int | None, int | None], int],
    options: ShotOptions,
) -> list[Batch]:
    if not isinstance(found, Source):
        return _from_circuits(found, where, settings, rounds_of, options)
    source = found.narrowed(options.dataset)
    batches = []
    for setting, place, arrays in _parts(source, settings):
        rounds = rounds_of(setting, place)
        for each in read_batches(source, arrays, rounds, settings, options):
            each.setting = setting if each.setting is None else each.setting
            each.place = place if each.place is None else each.place
            each.packed = each.packed._replace(found=f"{source.kind}, {each.packed.found}")
            each.origin["rounds"] = rounds
            batches.append(each)
    return batches


def _could_be_shots(array: NamedArray) -> bool:
    is_named = kind_of(array) in ("bits", "i", "q", "points")
    return is_named or array.repeats is not None or len(array.shape) > 1 or array.item is not None


def _parts(
    source: Source, settings: Sequence[Expected]
) -> list[tuple[int | None, int | None, list[NamedArray]]]:
    """The arrays of each circuit, with its setting if their names say, and its place in a list."""
    arrays = list(source.arrays)
    count = len(settings) or _ANY_NUMBER
    if source.chosen:
        named = setting_in(source.chosen.name, count)
        return [
            (
                named,
                None,
                [each for each in arrays if setting_in(each.name, count) in (named, None)],
            )
        ]
    data = [each for each in arrays if _could_be_shots(each)]
    by_setting = {each: setting_in(each.name, count) for each in arrays}
    if len(settings) > 1 and data and not {*by_setting.values()} - {None}:
        by_setting |= dict(zip(data, _by_angle_or_number(data, settings), strict=True))
    if {*by_setting.values()} - {None}:
        strays = [each for each in data if by_setting[each] is None]
        if counted := [each for each in strays if each.repeats is not None or each.is_text]:
            raise ValueError(
                f"{source.where} has results under {counted[0].label}, which names no setting"
            )
        if strays := [each for each in strays if len(each.shape) > 1 or kind_of(each) == "flag"]:
            warn(
                f"{source.where} also has {listing(strays)}, which names no setting and is left out"
            )
        indices = sorted({index for index in by_setting.values() if index is not None})
        return [(k, None, [each for each in arrays if by_setting[each] == k]) for k in indices]
    telling = [
        each
        for each in data
        if each.item is None
        or kind_of(each) == "bits"
        or each.repeats is not None
        or each.is_text
        or len(each.shape) > 1
    ] or data
    if telling and all(each.item is not None for each in telling):
        places = sorted({each.item for each in telling if each.item is not None})
        return [(None, k, [each for each in arrays if each.item == k]) for k in places]
    are_counts = len(data) > 1 and all(each.repeats is not None for each in data)
    if are_counts and len(settings) == 1:
        warn(
            f"{source.where} has counts under {listing(data, shapes=False)}, which are all joined; "
            "name one with dataset"
        )
        return [(0, None, [each]) for each in data]
    return [(None, None, arrays)]


def _by_angle_or_number(
    data: Sequence[NamedArray], settings: Sequence[Expected]
) -> list[int | None]:
    """For arrays named "0deg", "90deg", ..., or "bits_0", "bits_1", ..., or just 0, 1, ..."""
    names = [each.name for each in data]
    found = settings_named(names, settings)
    are_whole = all(
        len(each.shape) > 1 or each.repeats is not None or (each.is_text and each.column is None)
        for each in data
    )
    for stem, places in families(names).items():
        is_plain = meaning_of(stem).kind in ("blank", "bits", "points") and "record" not in stem
        if is_plain and are_whole and len(places) == len(data) == len(settings):
            return [places.index(k) for k in range(len(data))]
    return found


def _from_circuits(
    circuits: list[CircuitResult],
    where: str,
    settings: Sequence[Expected],
    rounds_of: Callable[[int | None, int | None], int],
    options: ShotOptions,
) -> list[Batch]:
    names = [each.name or "" for each in circuits]
    if options.dataset is not None:
        if options.dataset not in names:
            raise ValueError(
                f"{where} has no circuit named {shown(options.dataset)}; it has {shown(names)}"
            )
        circuits = [each for each in circuits if each.name == options.dataset]
        names = [options.dataset] * len(circuits)
    indices = settings_named(names, settings) if settings else [None] * len(names)
    kinds = [each.kind for each in settings]
    if len({*kinds}) == len(kinds) > 1 and {*names} <= {*kinds}:
        indices = [kinds.index(name) for name in names]
    is_named = any(index is not None for index in indices)
    if is_named and None in indices:
        strays = [name for name, index in zip(names, indices, strict=True) if index is None]
        warn(
            f"{where} also has circuits named {shown(strays)}, which name no setting and are left "
            "out"
        )
    batches = []
    for place, (circuit, index) in enumerate(zip(circuits, indices, strict=True)):
        if is_named and index is None:
            continue
        rounds = rounds_of(index, place)
        here = f"{where}, result {place + 1}" if len(circuits) > 1 else where
        if circuit.points and (options.classifier or not circuit.widths()):
            source = source_of(circuit.points, here)
            packed = read_batches(source, source.arrays, rounds, [], options)[0].packed
        else:
            try:
                packed = _read_circuit(circuit, rounds, options)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{here}: {error}") from None
        named = f"circuit {circuit.name!r:.60}" if index is not None else ""
        words = ", ".join(filter(None, (circuit.kind, named, packed.found)))
        origin = circuit.origin | {"name": circuit.name, "rounds": rounds}
        batches.append(Batch(packed._replace(found=words), index, place, origin))
    return batches


def _read_circuit(circuit: CircuitResult, rounds: int, options: ShotOptions) -> Packed:
    if options.classifier is not None:
        raise ValueError("it holds bits already; leave out the discriminator")
    if circuit.written is None and options.bit_order is None:
        raise ValueError(
            "its measured qubits are out of order, so it is unclear which column is round 0; give "
            "bit_order"
        )
    if options.axes or (options.columns and options.columns.by_place):
        raise ValueError(
            "it has registers, and no axes or columns; choose among them with register"
        )
    registers = dict(options.columns.by_name) if options.columns else {}
    packed = circuit.read(rounds, registers.pop("bits", options.register), None)
    bits = oriented(packed.bits, rounds, circuit.written or "left_to_right", options)
    packed = packed._replace(bits=bits)
    kept = np.ones(len(bits), bool)
    for role, name in registers.items():
        if role not in ("herald", "keep") or name not in circuit.widths():
            raise ValueError(
                f"columns may name one of its registers {shown(list(circuit.widths()))} as bits, "
                f"herald or keep, got {role}={name}"
            )
        width = circuit.widths()[name]
        flags = circuit.read(width, name, None).bits
        if role == "keep" or options.polarity == "inverted":
            flags = inverted(flags, width)
        dropped = flags.any(axis=1)
        packed = without(packed, dropped[kept], "the herald" if role == "herald" else "a flag")
        kept &= ~dropped
    return packed
