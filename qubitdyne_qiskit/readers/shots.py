"""From one source, in any layout, to a batch of shots for each setting."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..model.checks import MAX_SHOTS, check_choice, warn
from .arrays import NamedArray, Source
from .cells import could_be_bits
from .contents import is_whole
from .formats.providers import CircuitResult
from .layouts.axes import axes_of_shots
from .layouts.inference import infer
from .layouts.layout import Layout, Roles, needs_discriminator
from .layouts.shots import (
    BIT_RULES,
    POINT_RULES,
    SHOTS,
    ShotSearch,
    holds_bits,
    split_for_shots,
    strings_in,
)
from .outcomes import PackedRows, read_numbers, read_strings
from .packing import (
    Packed,
    RegisterChoice,
    inverted,
    rearranged,
    repeated,
    without,
)
from .reading import FLAGS, Classifier, Reader, dropped_by
from .settings import Expected, settings_in_column


@dataclass
class ShotOptions:
    """What the user said; see `ingest`. The layout comes from `SHOTS.layout`."""

    layout: Layout = field(default_factory=Layout)
    bit_order: str | None = None
    polarity: str = "normal"
    classifier: Classifier | None = None
    register: RegisterChoice = None
    skip_lines: int = 0

    def __post_init__(self) -> None:
        self.polarity = check_choice("polarity", self.polarity, ("normal", "inverted"))
        if self.bit_order is not None:
            orders = ("right_to_left", "left_to_right")
            self.bit_order = check_choice("bit_order", self.bit_order, orders)
        if self.classifier is not None and self.is_inverted:
            raise ValueError("the discriminator says which cloud is g; leave out polarity")
        if self.classifier is None and {"points", "i"} & {*self.layout.roles}:
            raise needs_discriminator("readout points are no bits; ")

    @property
    def is_inverted(self) -> bool:
        return self.polarity == "inverted"

    def oriented(self, packed: np.ndarray, rounds: int, written: str) -> np.ndarray:
        """With this `bit_order` and `polarity`, for bits that were read as `written`."""
        if (self.bit_order or written) != written:
            packed = rearranged(packed, range(rounds)[::-1])
        return inverted(packed, rounds) if self.is_inverted else packed


@dataclass
class Batch:
    """Shots of one setting.

    Attributes:
        packed: With round k in bit k, and 0 for the ground state.
        setting: If the data themselves say which.
        place: Among several results that do not say, counted from 0.
        rounds: How many it was read with.
        circuit: The provider's result that it is from, if it is from one.
    """

    packed: Packed
    setting: int | None = None
    place: int | None = None
    rounds: int = 0
    circuit: CircuitResult | None = None


class _Stack(NamedTuple):
    """The shots of each setting along one axis of an array, or of the whole array."""

    parts: list[PackedRows]
    written: str
    has_places: bool
    is_setting_first: bool


def read_batches(
    source: Source, rounds: int, settings: Sequence[Expected], options: ShotOptions
) -> list[Batch]:
    """One batch, or one for each setting along an axis or in a column.

    `settings` is empty where there is no export, and a stack may then have any length.
    """
    source = split_for_shots(source, options.layout, rounds)
    rules = BIT_RULES if options.classifier is None else POINT_RULES
    reader = Reader(source, infer(ShotSearch(source, options.layout, rounds), rules))
    roles = reader.roles
    if options.classifier is not None and "bits" in roles:
        raise ValueError(f"{source.where} holds bits already; leave out the discriminator")
    data, words = reader.data()
    if "round" in roles:
        data, roles = _pivoted(data, roles, rounds)
    if _holds_strings(data, rounds, options):
        stack = _stack_of_strings(data, rounds, options)
    else:
        stack = _stack_of_numbers(data, rounds, len(settings), source, options)
    reader.check_end(data, stack.parts[-1].last_zeros)

    stated, label_words = _settings_of_parts(roles, len(stack.parts), settings)
    side = "right" if (options.bit_order or stack.written) == "right_to_left" else "left"
    words = reader.words([words, f"round 0 on the {side}", *label_words], *SHOTS.others)
    flags = {
        FLAGS[role]: _dropped(role, roles[role][0], stack, options)
        for role in FLAGS
        if role in roles
    }
    repeats = _repeats(data, roles)
    batches = []
    for place, shots in enumerate(stack.parts):
        bits = Packed(options.oriented(shots.packed, rounds, stack.written), words)
        reasons = {"the array's mask": shots.masked, "the end of the run": shots.unfinished}
        reasons |= {by: dropped[place] for by, dropped in flags.items()}
        for setting, rows in _by_setting(roles, len(shots.packed), settings):
            chosen = _selected(bits, reasons, repeats, rows, source.where)
            setting = stated[place] if stated else setting
            batches.append(Batch(chosen, setting, place if stack.has_places else None, rounds))
    return batches


def _ranks_in(column: NamedArray) -> np.ndarray:
    """Each row's place among the column's distinct numbers or words, in rising order."""
    entries = column.data[()] if column.sample is None else column.numbers()
    return np.unique(entries, return_inverse=True)[1]


def _pivoted(data: NamedArray, roles: Roles, rounds: int) -> tuple[NamedArray, Roles]:
    """From a row for each readout to a row for each shot."""
    keys = [_ranks_in(roles[role][0]) for role in ("round", "shot", "setting") if role in roles]
    order = np.lexsort(keys) if "shot" in roles else np.arange(data.shape[0])
    is_complete = len(data.shape) == 1 and len(order) % rounds == 0
    if is_complete:
        own_rounds, *others = (key[order].reshape(-1, rounds) for key in keys)
        has_every_round = (own_rounds == np.arange(rounds)).all()
        is_complete = has_every_round and all((key == key[:, :1]).all() for key in others)
    if not is_complete:
        raise ValueError(
            f"{data.where} has a row for each readout, but not each of the {rounds} rounds once in "
            f"every shot; check {roles['round'][0].label}, and that a column numbers the shots"
        )
    per_shot = {
        role: [replace(roles[role][0], data=roles[role][0].data[()][order[::rounds]])]
        for role in roles.keys() & SHOTS.others
    }
    return NamedArray(data.name, data.numbers()[order].reshape(-1, rounds), data.where), per_shot


# Bitstrings


def _holds_strings(data: NamedArray, rounds: int, options: ShotOptions) -> bool:
    """Whether its entries are whole shots, or what is left of them, and not single numbers."""
    if not data.is_text or options.classifier or "round" in options.layout.axes:
        return False
    first = strings_in(data, 1)[0] if len(data.first_entries) else ""
    if len(data.shape) > 1:
        return could_be_bits(first, rounds) and (rounds > 1 or data.shape[1] > 1)
    return rounds > 1 or first.startswith(("0x", "0b")) or " " in first


def _stack_of_strings(data: NamedArray, rounds: int, options: ShotOptions) -> _Stack:
    data = data.squeezed()
    if len(data.shape) > 2:
        raise ValueError(
            f"{data.where} has bitstrings of shape {data.shape}; give (settings, shots)"
        )
    is_setting_first = options.layout.axes != ("shot", "setting")
    lines = [data]
    if len(data.shape) == 2:
        lines = data.rows() if is_setting_first else data.columns()
    parts = [read_strings(line, rounds, options.register) for line in lines]
    return _Stack(parts, "right_to_left", len(lines) > 1, is_setting_first)


# Numbers


def _stack_of_numbers(
    data: NamedArray, rounds: int, settings: int, source: Source, options: ShotOptions
) -> _Stack:
    classifier = options.classifier
    if rounds > 1 and not (options.layout.axes or classifier):
        _refuse_bitstrings_as_numbers(data)
    axes = axes_of_shots(data, rounds, settings, options.layout.axes, classifier is not None)
    is_stack = "setting" in axes
    count = data.shape[axes.index("setting")] if is_stack else 1
    parts = [read_numbers(data, axes, place, rounds, classifier) for place in range(count)]
    parts = _with_one_spelling(parts, rounds, data.where, options)
    if (order := _order_of_rounds(data, axes, source.arrays)) is not None:
        parts = [each._replace(packed=rearranged(each.packed, order.tolist())) for each in parts]
    is_setting_first = not is_stack or "shot" not in axes[: axes.index("setting")]
    return _Stack(parts, "left_to_right", is_stack, is_setting_first)


def _refuse_bitstrings_as_numbers(data: NamedArray) -> None:
    if len(data.shape) == 1 and not holds_bits(data) and is_whole(data.sample):
        raise ValueError(
            f"{data.where} holds a number for each shot. Bitstrings saved as numbers lose their "
            "leading zeros and their last digits; save them as text, or with a column for each "
            "round"
        )


def _with_one_spelling(
    parts: list[PackedRows], rounds: int, where: str, options: ShotOptions
) -> list[PackedRows]:
    """A setting whose outcomes are all 1, as when the vacuum is counted, follows the others."""
    others = {each.other_outcome for each in parts} - {None}
    if not others and not options.is_inverted:
        warn(
            f"every outcome in {where} is 1, which is taken for the bit of the excited state; if "
            'it is the +1 of the ground state, give polarity "inverted"'
        )
    if others != {-1}:
        return parts
    return [
        each if each.other_outcome else each._replace(packed=inverted(each.packed, rounds))
        for each in parts
    ]


def _order_of_rounds(
    data: NamedArray, axes: tuple[str, ...], arrays: Sequence[NamedArray]
) -> np.ndarray | None:
    """If a coordinate numbers the rounds in another order than they are stored in."""
    if not data.axes or "round" not in axes:
        return None
    name = data.axes[axes.index("round")]
    for array in arrays:
        is_coordinate = array.axes == (name,) and array.name.rpartition("/")[2] == name
        if is_coordinate and array.sample is not None and (np.diff(array.numbers()) < 0).any():
            return np.argsort(array.numbers())
    return None


# Which rows are shots, and of which setting


def _settings_of_parts(
    roles: Roles, count: int, settings: Sequence[Expected]
) -> tuple[list[int], list[str]]:
    """If an array beside a stack gives them; and words for that."""
    labels = [each for each in roles.get("labels", []) if each.size == count]
    if not (labels and settings):
        return [], []
    best = min(labels, key=lambda each: each.kind != "setting")
    return settings_in_column(best, settings).tolist(), [f"settings from {best.label}"]


def _by_setting(
    roles: Roles, shots: int, settings: Sequence[Expected]
) -> list[tuple[int | None, slice | np.ndarray]]:
    """Each setting that a column names, with its rows."""
    if "setting" not in roles:
        return [(None, slice(None))]
    column = roles["setting"][0]
    if column.shape != (shots,):
        raise ValueError(
            f"in {column.where}, {column.label} has shape {column.shape}; to give the settings it "
            f"needs an entry for each of {shots:,} shots"
        )
    indices = settings_in_column(column, settings) if settings else _ranks_in(column)
    return [(int(index), indices == index) for index in np.unique(indices)]


def _dropped(role: str, array: NamedArray, stack: _Stack, options: ShotOptions) -> np.ndarray:
    """By a herald or a flag; shape (settings, shots)."""
    are_signs = any(each.other_outcome == -1 for each in stack.parts)
    dropped = dropped_by(
        role,
        array,
        is_inverted=options.is_inverted,
        are_signs=are_signs,
        classifier=options.classifier,
    )
    settings, shots = len(stack.parts), len(stack.parts[0].packed)
    wanted = (settings, shots) if stack.is_setting_first else (shots, settings)
    is_turned = settings > 1 and dropped.squeeze().shape == wanted[::-1] != wanted
    if dropped.size != settings * shots or is_turned:
        raise ValueError(
            f"in {array.where}, the {role} has shape {dropped.shape}; it needs an entry for each "
            f"of {settings * shots:,} shots, laid out as they are"
        )
    return dropped.reshape(wanted) if stack.is_setting_first else dropped.reshape(wanted).T


def _repeats(data: NamedArray, roles: Roles) -> np.ndarray | None:
    """How many shots each row stands for, if the data are counts."""
    if "count" not in roles:
        return data.repeats
    column = roles["count"][0]
    if column.shape != data.shape[:1]:
        raise ValueError(
            f"in {column.where}, {column.label} needs a count for each row of the bits"
        )
    counts = np.ma.filled(column.numbers().real, 0)
    wrong = (counts < 0) | (counts % 1 != 0) | (counts > MAX_SHOTS)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"{column.where}, {column.place(row)}: {counts[row]:g} is not a count of shots"
        )
    return counts.astype(int)


def _selected(
    bits: Packed,
    reasons: Mapping[str, np.ndarray],
    repeats: np.ndarray | None,
    rows: slice | np.ndarray,
    where: str,
) -> Packed:
    """The shots of these rows, without those that any reason drops."""
    reasons = {by: dropped[rows] for by, dropped in reasons.items() if dropped[rows].any()}
    bits = bits._replace(bits=bits.bits[rows])
    if repeats is not None:
        if not repeats[rows].any():
            raise ValueError(f"{where} holds no shots")
        bits = bits._replace(bits=repeated(bits.bits, repeats[rows]))
        reasons = {by: np.repeat(dropped, repeats[rows]) for by, dropped in reasons.items()}
    if "the end of the run" in reasons:
        warn(
            f"the last {reasons['the end of the run'].sum():,} shots of {where} hold NaN, as a "
            "stopped run leaves, and are left out"
        )
    return without_any(bits, reasons)


def without_any(bits: Packed, reasons: Mapping[str, np.ndarray]) -> Packed:
    """Drop the shots that each reason marks, one reason after another."""
    kept = np.ones(len(bits.bits), bool)
    for by, dropped in reasons.items():
        bits = without(bits, dropped[kept], by)
        kept &= ~dropped
    return bits
