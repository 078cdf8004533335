"""Instruments as real matrices, which act on many states or effects at once.

A state is `to_vector(ρ)`. Where a round can leave the ancilla outside g, it is one such block for
each of the ancilla's levels, g first. A map begins with the chance exchange of g and e: the first
round's `initial_excitation`, or the `reset_error` of the round before. So a run's state starts in
the block of g, and neither of those needs another block. A block that can hold no coherence, as
beside a leaked qubit, is only its diagonal.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.memory import require_memory
from .channels import shifts_of
from .instruments import LEAKED, SHELVED, Instrument, Stages, Transitions
from .operators import to_vector
from .products import Conjugation, Factor, Matrix, in_turn, times, transposed

_NEGLIGIBLE_ENTRY = 1e-12
_DENSE_FRACTION = 0.12
_LARGEST_DENSE_CUTOFF = 48
_FEW_OPERATORS = 32  # up to so many, a round is built quicker whole than in stages
_FEWEST_LEVELS_TO_CONJUGATE = 12
_BAND = 8


@dataclass(frozen=True, eq=False)
class RoundMap:
    """A round's maps M_b = afterwards · R_b · beforehand, for the two recorded bits b.

    Attributes:
        total: R₀ + R₁.
        signed: R₀ − R₁, which weights the state with the outcome X.
        afterwards: Maps that follow in turn, whatever the bit.
        cutoff: Fock levels of the cavity.
        elements: For each entry of a state, which element of ρ it is, as m·cutoff + n.
        beforehand: Maps that come first, in turn. They are kept apart where that is less work.
    """

    total: Matrix
    signed: Matrix
    afterwards: tuple[Matrix, ...]
    cutoff: int
    elements: np.ndarray
    beforehand: tuple[Factor, ...] = ()

    @property
    def size(self) -> int:
        """The length of a state."""
        return len(self.elements)

    @property
    def identity(self) -> np.ndarray:
        """The effect that takes the trace, whatever the ancilla's level."""
        return np.eye(self.cutoff).ravel()[self.elements]

    def initial(self, rho: np.ndarray) -> np.ndarray:
        """The state that a run starts in, for a cavity in ρ."""
        return np.pad(to_vector(rho), (0, self.size - rho.size))

    def on_cavity(self, effects: np.ndarray) -> np.ndarray:
        """Effects, a row each, as they act on a run's initial ρ: shape (..., cutoff²)."""
        return effects[..., : self.cutoff**2]

    def forward(self, states: np.ndarray, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
        """even·(M₀ + M₁) + odd·(M₀ − M₁) on each column."""
        if not np.any(odd):
            return self.averaged(states)
        mixed, signed = self.split(states)
        mixed *= even
        mixed += odd * signed
        return self.finish(mixed)

    def averaged(self, states: np.ndarray) -> np.ndarray:
        """M₀ + M₁ on each column."""
        return in_turn((*self.beforehand, self.total, *self.afterwards), states)

    def split(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column, summed and signed, short of what `finish` does."""
        states = in_turn(self.beforehand, states)
        return times(self.total, states), times(self.signed, states)

    def finish(self, states: np.ndarray) -> np.ndarray:
        """What follows whatever the bit, on each column."""
        return in_turn(self.afterwards, states)

    def backward(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The adjoints of the whole round on each column, summed and signed."""
        total, signed = self.split_backward(effects)
        return self.finish_backward(total), self.finish_backward(signed)

    def split_backward(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, short of `finish_backward`, which a sum of the two then needs only once."""
        afterwards, (total, signed), _ = self._adjoints
        effects = in_turn(afterwards, effects)
        return times(total, effects), times(signed, effects)

    def finish_backward(self, effects: np.ndarray) -> np.ndarray:
        """The adjoint of `beforehand`, on effects of shape (entries, ...)."""
        if not self.beforehand:
            return effects
        columns = in_turn(self._adjoints[-1], effects.reshape(len(effects), -1))
        return columns.reshape(-1, *effects.shape[1:])

    def multiplied(self) -> RoundMap:
        """With `beforehand` taken into `total` and `signed`, if it is one plain matrix."""
        if len(self.beforehand) != 1:
            return self
        total, signed = (_compact(each @ self.beforehand[0]) for each in (self.total, self.signed))
        return replace(self, total=total, signed=signed, beforehand=())

    @cached_property
    def _adjoints(self) -> list[list[Factor]]:
        groups = (self.afterwards[::-1], (self.total, self.signed), self.beforehand[::-1])
        return [list(map(transposed, group)) for group in groups]


def round_maps(
    instruments: Sequence[Instrument], like: Sequence[Instrument] = ()
) -> list[RoundMap]:
    """The maps of a run's rounds, from its first; equal rounds share one object.

    Their states also have room for those of the instruments `like`, so that the maps of different
    models can have one layout. The columns of a level that a round cannot start in are zero.
    """
    return maps_of_runs([instruments], like)[0]


def maps_of_runs(
    runs: Sequence[Sequence[Instrument]], like: Sequence[Instrument] = ()
) -> list[list[RoundMap]]:
    """`round_maps` for each of several runs, in one layout. They share what they have in common."""
    places = _places({*itertools.chain(*runs, like)})
    cutoff = runs[0][0].cutoff
    elements = np.nonzero(places >= 0)[1]
    channels: dict[int, Matrix] = {}
    readouts: dict[int, list[Matrix]] = {}

    @cache
    def convert(instrument: Instrument, exchange: float) -> RoundMap:
        for channel in instrument.afterwards:
            if id(channel) not in channels:
                block = _superoperator(channel)
                alike = [_Term(0, level, level, block) for level in range(len(places))]
                channels[id(channel)] = _assembled(alike, places, places, maps=1)[0]
        afterwards = tuple(channels[id(channel)] for channel in instrument.afterwards)
        stages = instrument.stages
        starts = 2 if exchange or len(places) > 1 else 1
        conjugation = _conjugation(stages, starts) if stages else None
        if not stages or not (conjugation or len(places) > 1 or stages.count > _FEW_OPERATORS):
            terms = _terms(_after_exchange(instrument.transitions, exchange), instrument)
            total, signed = _assembled(terms, places, places)
            return RoundMap(total, signed, afterwards, cutoff, elements)

        found = _places_when_found(stages.readout, cutoff)
        if id(stages.readout) not in readouts:
            operators = {key: k[..., None] * np.eye(cutoff) for key, k in stages.readout.items()}
            readouts[id(stages.readout)] = _assembled(_terms(operators, instrument), places, found)
        operators = {(start, 0, level): k for (start, level), k in stages.measuring.items()}
        if conjugation:  # the matrix then only hands it the blocks of the starts
            operators = {(start, 0, start): np.eye(cutoff)[None] for start, _, _ in operators}
        first = _one_map(_after_exchange(operators, exchange), found, places)
        beforehand = (first, conjugation) if conjugation else (first,)
        total, signed = readouts[id(stages.readout)]
        return RoundMap(total, signed, afterwards, cutoff, elements, beforehand)

    return [
        list(map(convert, run, [run[0].initial_excitation, *(i.reset_error for i in run[:-1])]))
        for run in runs
    ]


def _places(instruments: Collection[Instrument]) -> np.ndarray:
    """Where each element of ρ is in a state, indexed [ancilla's level, element]; −1 if nowhere."""
    cutoff = next(iter(instruments)).cutoff
    kept = np.tile(np.eye(cutoff, dtype=bool).ravel(), (max(i.levels for i in instruments), 1))
    kept[0] = True
    for each in instruments:
        for left in {branch.left for branch in each.kraus}:
            kept[left] |= not (left == LEAKED and each.scrambles_in_f)
    channels = {id(c): c for each in instruments if each.scrambles_in_f for c in each.afterwards}
    if not all(len(shifts) == 1 for each in channels.values() for shifts in shifts_of(each)):
        kept[:] = True  # such a channel makes coherences anew
    return _numbered(kept)


def _places_when_found(readout: Transitions, cutoff: int) -> np.ndarray:
    """The same between a round's two stages, by the level found."""
    kept = np.zeros((SHELVED + 1, cutoff**2), bool)
    for found, _, _ in readout:
        kept[found] = np.eye(cutoff).ravel() if found == LEAKED else True
    kept[:LEAKED] = True
    return _numbered(kept)


def _numbered(kept: np.ndarray) -> np.ndarray:
    return np.where(kept, kept.cumsum().reshape(kept.shape) - 1, -1)


def _conjugation(stages: Stages, starts: int) -> Conjugation | None:
    """The first stage in that form, where its matrix would be large and dense."""
    if (unitary := stages.unitary) is None or unitary.shape[-1] < _FEWEST_LEVELS_TO_CONJUGATE:
        return None
    is_dense = np.count_nonzero(unitary[0, 0]) > 2 * unitary.shape[-1]
    return Conjugation.of(unitary[:, :starts], stages.on_qubit) if is_dense else None


def _one_map(operators: Transitions, after: np.ndarray, before: np.ndarray) -> Matrix:
    """For operators that record no bit."""
    terms = (_Term(0, left, start, _superoperator(k)) for (start, _, left), k in operators.items())
    return _assembled(terms, after, before, maps=1)[0]


class _Entries(NamedTuple):
    """A sparse block. Entries at one place add up."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class _Term(NamedTuple):
    """A part of the map for one bit, from the ancilla's level `start` to `left`."""

    bit: int
    left: int
    start: int
    block: np.ndarray | _Entries


def _after_exchange(operators: Transitions, exchange: float) -> Transitions:
    """With g and e first exchanged with this probability."""
    grouped: dict[tuple[int, int, int], list[np.ndarray]] = {}
    for (start, bit, left), kraus in operators.items():
        chances = {start: 1 - exchange, 1 - start: exchange} if start < LEAKED else {start: 1.0}
        for before, chance in chances.items():
            if chance:
                grouped.setdefault((before, bit, left), []).append(np.sqrt(chance) * kraus)
    return {key: np.concatenate(parts) for key, parts in grouped.items()}


def _terms(operators: Transitions, instrument: Instrument) -> Iterator[_Term]:
    """With the instrument's scrambling in f, and the decay of f."""
    for (start, bit, left), kraus in operators.items():
        if left != LEAKED or not instrument.scrambles_in_f:
            yield _Term(bit, left, start, _superoperator(kraus))
            continue
        block = _dephasing_superoperator(kraus)
        for level, chance in ((LEAKED, 1 - instrument.decay_of_f), (1, instrument.decay_of_f)):
            yield _Term(bit, level, start, block._replace(values=chance * block.values))


def _assembled(
    terms: Iterable[_Term], after: np.ndarray, before: np.ndarray, maps: int = 2
) -> list[Matrix]:
    """M₀ + M₁, and as a second map M₀ − M₁. Sparse terms are built as one complex matrix."""
    parts = [_Entries(np.zeros(0, complex), np.zeros(0, int), np.zeros(0, int))]
    dense = []
    for bit, left, start, block in terms:
        if left >= len(after) or start >= len(before):
            continue
        if isinstance(block, np.ndarray):
            dense.append((bit, after[left], before[start], block))
            continue
        rows = after[left, block.rows]
        columns = before[start, block.columns]
        kept = (rows >= 0) & (columns >= 0) & (block.values != 0)
        parts.append(_Entries((1 + 1j - 2j * bit) * block.values[kept], rows[kept], columns[kept]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    both = sparse.csr_array((values, (rows, columns)), shape=(after.max() + 1, before.max() + 1))
    made = [
        sparse.csr_array((part.copy(), both.indices.copy(), both.indptr.copy()), shape=both.shape)
        for part in (both.data.real, both.data.imag)[:maps]
    ]
    if dense:
        made = [each.toarray() for each in made]
    for bit, rows, columns, block in dense:
        kept_part = (
            block[rows >= 0][:, columns >= 0] if min(rows.min(), columns.min()) < 0 else block
        )
        span = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        for matrix, sign in zip(made, (1, 1 - 2 * bit), strict=False):
            matrix[span] += sign * kept_part
    return list(map(_compact, made))


def within_band(maps: Sequence[RoundMap]) -> list[RoundMap]:
    """Maps that drop the elements ρ_mn far from the diagonal, which makes large cutoffs cheap.

    J and J² reach only |m − n| ≤ 2, and a turn that depends on the bit leaks weakly from further.
    """
    cutoff = maps[0].cutoff
    if cutoff <= 4 * _BAND:
        return list(maps)
    n = np.arange(cutoff)
    keep = sparse.diags_array(1.0 * (abs(n[:, None] - n) <= _BAND).ravel()[maps[0].elements])

    @cache
    def cut(step: RoundMap) -> RoundMap:
        if (step := step.multiplied()).beforehand:
            return step
        matrices = (step.total, step.signed, *step.afterwards)
        total, signed, *afterwards = (_compact(keep @ matrix @ keep) for matrix in matrices)
        return RoundMap(total, signed, tuple(afterwards), cutoff, step.elements)

    return [cut(step) for step in maps]


def _superoperator(kraus: np.ndarray) -> np.ndarray | _Entries:
    """The real matrix of ρ → Σ K ρ K† on `to_vector`.

    With T[mn, jk] = Σ K_mj K*_nk, it is Re T[mn, jk] + Im T[mn, kj].
    """
    cutoff = kraus.shape[-1]
    size = cutoff**2
    significant = abs(kraus) > _NEGLIGIBLE_ENTRY
    apart = (significant.sum(axis=(1, 2)) ** 2).sum()
    together = significant.any(axis=0).sum() ** 2
    pairs = min(apart, together)
    if pairs > _DENSE_FRACTION * size**2 and cutoff <= _LARGEST_DENSE_CUTOFF:
        flat = kraus.reshape(len(kraus), size)
        tensor = (flat.T @ flat.conj()).reshape((cutoff,) * 4).transpose(0, 2, 1, 3)
        return (tensor.real + tensor.imag.swapaxes(2, 3)).reshape(size, size)
    require_memory(200 * pairs, f"a round's map at cutoff {cutoff}", "use a smaller cutoff")
    parts = []
    for group in [slice(None)] if together <= apart else [[k] for k in range(len(kraus))]:
        row, column = np.nonzero(significant[group].any(axis=0))
        entries = kraus[group][:, row, column]
        products = (entries.T @ entries.conj()).ravel()
        target = (cutoff * row[:, None] + row).ravel()
        source = cutoff * column[:, None] + column
        parts += [
            (products.real, target, source.ravel()),
            (products.imag, target, source.T.ravel()),
        ]
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _dephasing_superoperator(kraus: np.ndarray) -> _Entries:
    """The rows of `_superoperator` that give the diagonal: Re T[mm, jk] + Im T[mm, kj]."""
    cutoff = kraus.shape[-1]
    present = (abs(kraus) > _NEGLIGIBLE_ENTRY).any(axis=0)
    width = present.sum(axis=1).max()
    used = np.argsort(~present, axis=1, kind="stable")[:, :width]  # each row's nonzero columns
    entries = kraus[:, np.arange(cutoff)[:, None], used]
    tensor = np.einsum("amj,amk->mjk", entries, entries.conj())
    values = tensor.real + tensor.imag.swapaxes(1, 2)
    columns = cutoff * used[:, :, None] + used[:, None, :]
    rows = np.repeat((cutoff + 1) * np.arange(cutoff), width**2)
    return _Entries(values.ravel(), rows, columns.ravel())


def _compact(matrix: Matrix) -> Matrix:
    """The matrix without its rounding errors, dense or sparse, whichever multiplies faster."""
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    negligible = (entries < 1e-15) & (entries > -1e-15)
    entries[negligible] = 0
    if entries.size - np.count_nonzero(negligible) > _DENSE_FRACTION * np.prod(matrix.shape):
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    matrix = sparse.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix
    matrix.eliminate_zeros()
    return matrix
