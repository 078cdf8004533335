"""The tables that the trajectory kernel executes.

A program is a list of steps. Most apply an instrument: one of several Kraus operators, chosen by
Born's rule, as in the quantum trajectories of Dalibard, Castin and Mølmer, Phys. Rev. Lett. 68, 580
(1992). Its two likeliest operators are handled for many shots at once, written as combinations of
two sparse parts A and B; for a partial SWAP, A is diagonal and B is one band.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._support.threads import WIDTH
from ...model.instruments import Instrument

APPLY, GUARD, PHOTONS = range(3)
ALWAYS = 0
"""The guard that holds for every shot."""

NO_BIT = -1

BLOCK = 4 * WIDTH
"""Shots that go through the program together."""
EMPTY_WEIGHT = 1e-17
"""A level is dropped once its weight is below the resolution of the random numbers."""

_NEGLIGIBLE_ENTRY = 1e-12

STEP = np.dtype([(name, np.int64) for name in ("kind", "guard", "bit", "operand", "value")])
"""APPLY: instrument `operand` writes `bit`. GUARD: guard `operand` = `guard` and `bit` == `value`.
PHOTONS: note ⟨n⟩ under `bit`, with `value` entries of the state for each photon number."""

INSTRUMENT = np.dtype(
    [
        *[(name, np.int64) for name in ("rows", "reach", "a", "b", "first", "count", "banded")],
        *[(name, np.float64) for name in ("a0", "b0", "a1", "b1")],
    ]
)
"""Its likeliest operators are a0·A + b0·B and a1·A + b1·B. `a` and `b` index `row_starts`, and
`first` indexes `branches`. reaches[reach + t] rows can be reached from the first t columns."""

BRANCH = np.dtype([("rows", np.int64), ("outcome", np.float64), ("flip", np.float64)])
ENTRY = np.dtype([("column", np.int64), ("real", np.float64), ("imag", np.float64)])


class Program(NamedTuple):
    steps: np.ndarray
    instruments: np.ndarray
    branches: np.ndarray
    row_starts: np.ndarray
    entries: np.ndarray
    reaches: np.ndarray
    levels: int
    clbits: int
    guards: int


def packed_for_qiskit(bits: np.ndarray) -> np.ndarray:
    """Bits of shape (shots, clbits) in a `BitArray`'s layout: bit 0 is the last byte's lowest."""
    return np.packbits(bits, axis=1, bitorder="little")[:, ::-1]


class Tables(NamedTuple):
    """One instrument as the kernel reads it, before it has a place in a program.

    Its matrices are the parts A and B, and then its operators, the likeliest first.

    Attributes:
        lengths: The number of entries, indexed [matrix, row].
        entries: Those of all the rows, one after another.
        outcomes: The bit that each operator records.
        reaches: As in `INSTRUMENT`, for each number of columns from 0.
        banded: Whether A and B have exactly one entry in each row.
        mixing: a0, b0, a1 and b1.
    """

    lengths: np.ndarray
    entries: np.ndarray
    outcomes: np.ndarray
    reaches: np.ndarray
    banded: bool
    mixing: tuple[float, ...]

    @staticmethod
    def of(kraus: np.ndarray, outcomes: np.ndarray) -> Tables:
        """From operators of shape (count, rows, columns), each with the bit that it records."""
        sizes = abs(kraus)
        present = sizes > _NEGLIGIBLE_ENTRY
        sizes *= present
        order = _likeliest_first(sizes, outcomes)
        if len(order) == 1:  # the kernel chooses between two, and the second is then empty
            order = order[[0, 0]]
            present = np.array([present[0], np.zeros_like(present[0])])
        else:
            present = present[order]
        a, b, mixing = _sparsest_parts(*np.where(present[:2], kraus[order[:2]], 0j))
        parts = np.array([a, b])
        in_parts = parts != 0
        banded = bool(in_parts.sum(axis=2).max() <= 1)
        if banded:
            in_parts[:, :, 0] |= ~in_parts.any(axis=2)

        rows, columns = kraus.shape[1:]
        row, column = np.divmod(np.flatnonzero(present), columns)  # rows of all the operators
        values = np.append(parts[in_parts], kraus[order[row // rows], row % rows, column])
        entries = np.empty(len(values), ENTRY)
        entries["column"] = np.append(np.nonzero(in_parts)[2], column)
        entries["real"], entries["imag"] = values.real, values.imag
        lengths = np.append(in_parts.sum(axis=2), np.bincount(row, minlength=len(order) * rows))
        last_row = (present.any(axis=0) * np.arange(1, rows + 1)[:, None]).max(axis=0)
        reaches = np.maximum.accumulate(np.append(1, last_row))
        return Tables(lengths.reshape(-1, rows), entries, outcomes[order], reaches, banded, mixing)

    def turned(self, phases: np.ndarray) -> Tables:
        """With W K W† in place of each operator K, where W = diag(exp(i·phases))."""
        turn = np.exp(1j * phases)
        by_row = np.repeat(np.tile(turn, len(self.lengths)), self.lengths.ravel())
        entries = self.entries.copy()
        values = (entries["real"] + 1j * entries["imag"]) * by_row * turn.conj()[entries["column"]]
        entries["real"], entries["imag"] = values.real, values.imag
        return self._replace(entries=entries)


class ProgramWriter:
    """Collects steps and instruments. A shot starts as the one-dimensional state 1."""

    def __init__(self, clbits: int) -> None:
        self._clbits, self._guards, self._levels = clbits, 1, 1
        self._steps: list[tuple[int, ...]] = []
        self._instruments: list[tuple[float, ...]] = []
        self._branches: list[tuple[int, float, float]] = []
        self._reaches: list[int] = []
        self._row_starts: list[np.ndarray] = []
        self._entries: list[np.ndarray] = []
        self._row_count = self._entry_count = 0

    def apply(self, instrument: int, bit: int = NO_BIT, guard: int = ALWAYS) -> None:
        self._steps.append((APPLY, guard, bit, instrument, 0))

    def note_photons(self, bit: int, entries_per_level: int, guard: int = ALWAYS) -> None:
        self._steps.append((PHOTONS, guard, bit, 0, entries_per_level))

    def guard(self, parent: int, bit: int, value: bool) -> int:
        """A new guard, for the shots under `parent` whose `bit` now has `value`."""
        self._steps.append((GUARD, parent, bit, self._guards, int(value)))
        self._guards += 1
        return self._guards - 1

    def add_instrument(
        self, kraus: np.ndarray, outcomes: np.ndarray, flips: tuple[float, float] = (0.0, 0.0)
    ) -> int:
        """Store operators of shape (count, rows, columns), each with the bit that it records."""
        return self.add_tables(Tables.of(kraus, outcomes), flips)

    def add_tables(self, tables: Tables, flips: tuple[float, float] = (0.0, 0.0)) -> int:
        """Store an instrument. `flips` are the chances that a 0, and a 1, is misread."""
        matrices, rows = tables.lengths.shape
        a, b, *operators = (self._row_count + (rows + 1) * np.arange(matrices)).tolist()
        first, reach = len(self._branches), len(self._reaches)
        self._instruments.append(
            (rows, reach, a, b, first, len(operators), tables.banded, *tables.mixing)
        )
        self._levels = max(self._levels, rows, len(tables.reaches) - 1)
        self._reaches += tables.reaches.tolist()
        for position, outcome in zip(operators, tables.outcomes.tolist(), strict=True):
            self._branches.append((position, outcome, flips[outcome]))
        # Each matrix has its first row's start, and then every row's end.
        with_start = np.column_stack([np.zeros(matrices, np.int64), tables.lengths])
        self._row_starts.append(self._entry_count + np.cumsum(with_start))
        self._entries.append(tables.entries)
        self._row_count += with_start.size
        self._entry_count += len(tables.entries)
        return len(self._instruments) - 1

    def finish(self) -> Program:
        return Program(
            np.array(self._steps, STEP),
            np.array(self._instruments, INSTRUMENT),
            np.array(self._branches, BRANCH),
            np.concatenate(self._row_starts),
            np.concatenate(self._entries),
            np.array(self._reaches, np.int64),
            self._levels,
            self._clbits,
            self._guards,
        )


def _likeliest_first(sizes: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """From |K|, an order that affects speed only. The cavity spends most rounds nearly empty."""
    weights = (sizes**2).sum(axis=1) @ 0.7 ** np.arange(sizes.shape[2])
    order = np.argsort(-weights, kind="stable")
    other = np.flatnonzero(outcomes[order] != outcomes[order[0]])
    if other.size:
        order = np.insert(np.delete(order, other[0]), 1, order[other[0]])
    return order


def _sparsest_parts(
    first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    largest = np.argmax(abs(first * second))
    # A Kraus operator's phase is free; this one makes the shared part cancel in the difference.
    aligned = second * np.exp(1j * np.angle(first.flat[largest] * second.flat[largest].conjugate()))
    a, b = (
        np.where(abs(part) > _NEGLIGIBLE_ENTRY, part, 0j)
        for part in ((first + aligned) / 2, (first - aligned) / 2)
    )
    if np.count_nonzero([a, b]) < np.count_nonzero([first, second]):
        return a, b, (1.0, 1.0, 1.0, -1.0)
    return first, second, (1.0, 0.0, 0.0, 1.0)


_measurements: WeakKeyDictionary[Instrument, dict[int, Tables]] = WeakKeyDictionary()


def _measurement(instrument: Instrument, levels: int) -> Tables:
    """Its operators K ⊗ |left⟩⟨start|. They are kept for as long as the instrument is."""
    known = _measurements.setdefault(instrument, {})
    if levels not in known:
        by_bit = sorted(instrument.kraus.items(), key=lambda item: item[0].bit)
        kept = [(branch, kraus) for branch, kraus in by_bit if branch.start < levels]
        counts = [len(kraus) for _, kraus in kept]
        size = instrument.cutoff * levels
        whole = np.zeros((sum(counts), size, size), complex)
        parts = np.split(whole, np.cumsum(counts)[:-1])
        for (branch, kraus), part in zip(kept, parts, strict=True):
            part[:, branch.left :: levels, branch.start :: levels] = kraus
        known[levels] = Tables.of(whole, np.repeat([branch.bit for branch, _ in kept], counts))
    return known[levels]


def instrument_program(
    factor: np.ndarray,
    instruments: Sequence[Instrument],
    bits: Sequence[int],
    clbits: int,
    turns: Sequence[float] | None = None,
) -> Program:
    """Start in ρ = F F†; round k applies `instruments[k]` and writes `bits[k]`.

    With θ = `turns[k]`, its operators are exp(iθn) K exp(−iθn), so all θ share the work on K.

    If a round can leave the ancilla outside g, the state's index is n·levels + level, and the
    ancilla is traced out at the end. The instruments are a device's, whose f is in their operators.
    """
    writer = ProgramWriter(clbits)
    instruments = [instruments[0].from_ground(), *instruments[1:]]
    distinct = set(instruments)
    levels = max(max(each.levels, 2 if each.reset_error else 1) for each in distinct)
    kets = np.eye(levels)

    def unrecorded(kraus: np.ndarray) -> int:
        return writer.add_instrument(kraus, np.zeros(len(kraus), int))

    @cache
    def stored(instrument: Instrument, theta: float) -> tuple[int, list[int]]:
        tables = _measurement(instrument, levels)
        if theta:
            tables = tables.turned(theta * np.repeat(np.arange(instrument.cutoff), levels))
        later = [np.kron(channel, kets) for channel in instrument.afterwards]
        if error := instrument.reset_error:
            exchange = np.array(
                [np.sqrt(1 - error) * kets, np.sqrt(error) * kets[[1, 0, *range(2, levels)]]]
            )
            later.append(np.kron(np.eye(instrument.cutoff)[None], exchange))
        return writer.add_tables(tables), list(map(unrecorded, later))

    writer.apply(unrecorded(np.kron(factor.T, kets[0])[:, :, None]))
    for instrument, bit, theta in zip(instruments, bits, turns or [0.0] * len(bits), strict=True):
        measurement, later = stored(instrument, theta)
        writer.apply(measurement, bit)
        for channel in later:
            writer.apply(channel)
        writer.note_photons(bit, levels)
    if levels > 1:
        writer.apply(unrecorded(np.kron(np.eye(instruments[0].cutoff)[None], kets[:, None])))
    return writer.finish()
