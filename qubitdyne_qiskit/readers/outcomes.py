"""One array's bitstrings, outcomes or readout points as packed bits, read a piece at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._support.memory import require_memory
from .._support.progress import progress_bar
from ..model.checks import check_shots
from .arrays import ENTRIES_AT_A_TIME, NamedArray, Place
from .cells import CellParser, bare_strings, pack_strings
from .layouts.axes import FLAT, UNIT
from .layouts.layout import needs_discriminator
from .masks import masked_rows
from .packing import (
    RegisterChoice,
    inverted,
    pack,
    packed_width,
)
from .reading import Classifier, zeros_at_the_end

_CHECKED_POINTS = 200_000


class PackedRows(NamedTuple):
    """Packed bits for every row, and the rows that are no data.

    `other_outcome` is what stood beside 1, which is 0 or −1; `None` if every outcome was 1.
    `last_zeros` is how many entries of 0 the array ended in.
    """

    packed: np.ndarray
    masked: np.ndarray
    unfinished: np.ndarray
    other_outcome: int | None = 0
    last_zeros: int = 0


def read_strings(array: NamedArray, rounds: int, register: RegisterChoice) -> PackedRows:
    """From a bitstring in each row."""
    shots = check_shots(array.shape[0])
    packed = np.empty((shots, packed_width(rounds)), np.uint8)
    masked = np.zeros(shots, bool)
    step = max(1, 8 * ENTRIES_AT_A_TIME // (rounds + 8))
    with progress_bar(f"Reading {array.where}", shots) as advance:
        for first in range(0, shots, step):
            rows = slice(first, min(first + step, shots))
            piece = array.data[rows,]
            masked[rows] = masked_rows(piece)
            cells = bare_strings(np.ma.getdata(piece))
            present = first + np.flatnonzero(~masked[rows])

            def place(row: int, present: np.ndarray = present) -> str:
                return f"{array.where}, {array.place(int(present[row]))}"

            if len(present):
                packed[present] = pack_strings(cells[present - first], rounds, register, place)
            advance(len(cells))
    return PackedRows(packed, masked, np.zeros(shots, bool))


def read_numbers(
    array: NamedArray,
    axes: tuple[str, ...],
    setting: int,
    rounds: int,
    classifier: Classifier | None,
) -> PackedRows:
    """Outcomes are 0 and 1, or +1 and −1; with a `classifier` they are readout points."""
    sizes = [n for name, n in zip(axes, array.shape, strict=True) if name not in ("setting", "iq")]
    shots = check_shots(math.prod(sizes) // rounds)
    require_memory(shots * (packed_width(rounds) + 2), f"a record of {shots:,} shots", "split it")
    packed = np.empty((shots, packed_width(rounds)), np.uint8)
    masked = np.zeros(shots, bool)
    unfinished = np.zeros(shots, bool)
    place = partial(_place_of_shot, array, axes)
    first_seen: dict[int, int] = {}
    checked = []
    first = zeros = 0
    parser = array.parser()
    with progress_bar(f"Reading {array.where}", shots) as advance:
        for piece in _pieces(array, axes, setting, rounds, parser):
            rows = slice(first, first + len(piece))
            values = np.ma.getdata(piece)
            masked[rows] = masked_rows(piece)
            if values.dtype.kind in "fc":
                unfinished[rows] = ~np.isfinite(values).all(axis=1) & ~masked[rows]
            is_data = ~(masked[rows] | unfinished[rows])
            if not is_data.all():
                values = np.where(is_data[:, None], values, 1)
            if classifier is None:
                _check_outcomes(values, first, first_seen, place)
                packed[rows] = pack(values == 1)
            else:
                packed[rows] = pack(classifier.classify(values))
                stride = max(1, shots * rounds // _CHECKED_POINTS)
                checked.append(values[::stride][is_data[::stride]].ravel())
            zeros = zeros_at_the_end(piece, zeros)
            first += len(piece)
            advance(len(piece))
    if classifier is not None:
        parser.check_marks()
        classifier.check(np.concatenate(checked), array.where)
    _check_whole(first_seen, masked, unfinished, place)
    if -1 in first_seen:
        return PackedRows(inverted(packed, rounds), masked, unfinished, other_outcome=-1)
    are_all_ones = classifier is None and not first_seen and not masked.all()
    could_be_signs = are_all_ones and array.data.dtype.kind not in "bu"
    return PackedRows(packed, masked, unfinished, None if could_be_signs else 0, zeros)


def _check_whole(
    first_seen: dict[int, int], masked: np.ndarray, unfinished: np.ndarray, place: Place
) -> None:
    if len(first_seen) == 2:
        raise ValueError(
            f"{place(first_seen[0])} has a 0 and {place(first_seen[-1])} a -1; use 0 and 1, or +1 "
            "and -1"
        )
    # A stopped run leaves NaN in the shots that it did not reach, and nowhere else.
    if unfinished.any() and not (unfinished | masked)[unfinished.argmax() :].all():
        raise ValueError(
            f"{place(int(unfinished.argmax()))} has NaN or infinity, and later shots are whole; "
            "mask or remove such shots"
        )


def _place_of_shot(array: NamedArray, axes: tuple[str, ...], shot: int) -> str:
    is_line = array.is_text and axes[0] == "shot" and len(axes) <= 2
    return f"{array.where}, {array.place(shot) if is_line else f'shot {shot + 1}'}"


def _pieces(
    array: NamedArray, axes: tuple[str, ...], setting: int, rounds: int, parser: CellParser
) -> Iterator[np.ndarray]:
    """One setting's numbers, a few shots at a time, each piece of shape (shots, rounds)."""
    index: list[int | slice] = [
        {"setting": setting, UNIT: 0}.get(name, slice(None)) for name in axes
    ]
    left = [name for name in axes if name not in ("setting", UNIT)]
    order = sorted(range(len(left)), key=lambda k: ("shot", FLAT, "round", "iq").index(left[k]))
    along = next((k for k, name in enumerate(axes) if name in ("shot", FLAT)), None)
    length = 1 if along is None else array.shape[along]
    sizes = [n for name, n in zip(axes, array.shape, strict=True) if name != "setting"]
    step = max(1, 4 * ENTRIES_AT_A_TIME * length // math.prod(sizes))
    step = max(1, step // 4) if array.is_text else step
    if along is not None and axes[along] == FLAT:
        step = rounds * max(1, step // rounds)
    for first in range(0, length, step):
        if along is not None:
            index[along] = slice(first, min(first + step, length))
        piece = parser.numbers(np.asanyarray(array.data[tuple(index)]), first).transpose(order)
        if "iq" in left:
            piece = piece[..., 0] + 1j * piece[..., 1]
        yield piece.reshape(-1, rounds)


def _check_outcomes(
    values: np.ndarray, first: int, first_seen: dict[int, int], place: Place
) -> None:
    """Note the first shot with a 0, and the first with a −1, which must not both be."""
    if values.dtype == bool:
        return
    is_known = values == 1
    for outcome in (0, -1) if values.dtype.kind != "u" else (0,):
        is_this = values == outcome
        is_known |= is_this
        if outcome not in first_seen and is_this.any():
            first_seen[outcome] = first + int(is_this.any(axis=1).argmax())
    if not is_known.all():
        row, column = np.argwhere(~is_known)[0]
        raise needs_discriminator(
            f"{place(first + row)}: entry {column + 1} is {values[row, column]:g}, and outcomes "
            "must be single shots of 0 and 1, or of +1 and -1; for readout points "
        )
