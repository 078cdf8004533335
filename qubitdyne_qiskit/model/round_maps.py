"""Sums over all records of a run, done one round at a time.

A Hermitian matrix H is stored as the real vector of Re H + Im H. That keeps inner products,
tr(H H') = h·h', and makes every map of a round a real matrix whose transpose is its adjoint.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from .._support.memory import require_memory
from .._support.progress import Advance
from .hermitian import to_vector
from .instruments import Instrument

_NEGLIGIBLE_ENTRY = 1e-12
_DENSE_FRACTION = 0.12
_LARGEST_DENSE_CUTOFF = 48
# Columns are taken this many entries at a time, so that the work arrays stay in the cache.
_BLOCK_ENTRIES = 16_384


@dataclass(frozen=True, eq=False)
class RoundMap:
    """A round's two outcome maps, as their sum and their difference (bit 0 minus bit 1)."""

    total: Any
    signed: Any
    afterwards: tuple[Any, ...]

    def forward(self, states: np.ndarray, even: Any, odd: Any) -> np.ndarray:
        """even·total + odd·signed on each column, then what follows."""
        mixed = _times(self.total, states)
        if np.any(odd):
            mixed *= even
            mixed += odd * _times(self.signed, states)
        return self.finish(mixed)

    def finish(self, states: np.ndarray) -> np.ndarray:
        for channel in self.afterwards:
            states = _times(channel, states)
        return states

    def backward(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The adjoints of the whole round, summed and signed."""
        for channel in reversed(self.afterwards):
            effects = _times(channel.T, effects)
        return _times(self.total.T, effects), _times(self.signed.T, effects)


def _times(matrix: Any, columns: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(columns):
        return (matrix @ columns.view(float)).view(complex)
    return matrix @ columns


def round_maps(instruments: Sequence[Instrument]) -> list[RoundMap]:
    channels: dict[int, Any] = {}

    @cache
    def convert(instrument: Instrument) -> RoundMap:
        for channel in instrument.afterwards:
            if id(channel) not in channels:
                channels[id(channel)] = _compact(_superoperator(channel))
        zero, one = (_superoperator(kraus) for kraus in instrument.kraus)
        afterwards = tuple(channels[id(channel)] for channel in instrument.afterwards)
        return RoundMap(_compact(zero + one), _compact(zero - one), afterwards)

    return [convert(instrument) for instrument in instruments]


def _superoperator(kraus: np.ndarray) -> Any:
    cutoff = kraus.shape[-1]
    size = cutoff**2
    significant = abs(kraus) > _NEGLIGIBLE_ENTRY
    pairs = (significant.sum(axis=(1, 2)) ** 2).sum()
    if pairs > _DENSE_FRACTION * size**2 and cutoff <= _LARGEST_DENSE_CUTOFF:
        flat = kraus.reshape(len(kraus), size)
        tensor = (flat.T @ flat.conj()).reshape((cutoff,) * 4).transpose(0, 2, 1, 3)
        return (tensor.real + tensor.imag.swapaxes(2, 3)).reshape(size, size)
    require_memory(100 * pairs, f"a round's map at cutoff {cutoff}", "use a smaller cutoff")
    values, rows, columns = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)]
    for operator, present in zip(kraus, significant, strict=True):
        row, column = np.nonzero(present)
        products = np.outer(operator[present], operator[present].conj()).ravel()
        source = cutoff * column[:, None] + column
        values += [products.real, products.imag]
        rows += [(cutoff * row[:, None] + row).ravel()] * 2
        columns += [source.ravel(), source.T.ravel()]
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), shape=(size, size))


def _compact(matrix: Any) -> Any:
    """The matrix without its rounding errors, dense or sparse, whichever multiplies faster."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    entries[abs(entries) < 1e-15] = 0
    if np.count_nonzero(entries) > _DENSE_FRACTION * matrix.shape[0] ** 2:
        return matrix.toarray() if sparse.issparse(matrix) else matrix
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


def _identity(size: int) -> np.ndarray:
    return np.eye(round(size**0.5)).ravel()


def _column_blocks(count: int, size: int) -> list[slice]:
    step = max(4, _BLOCK_ENTRIES // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def moments(maps: Sequence[RoundMap], weights: np.ndarray, rho: np.ndarray) -> tuple[float, float]:
    """The mean and variance of Σ weights·X."""
    # Column j holds the state weighted by the j-th power of the sum so far.
    powers = np.outer(to_vector(rho), [1.0, 0.0, 0.0])
    for step, f in zip(maps, weights, strict=True):
        even = np.array([[1, 0, f**2], [0, 1, 0], [0, 0, 1]])
        odd = np.array([[0, f, 0], [0, 0, 2 * f], [0, 0, 0]])
        powers = step.finish(step.total @ powers @ even + step.signed @ powers @ odd)
    _, first, second = _identity(len(powers)) @ powers
    return float(first), float(max(second - first**2, 0.0))


def characteristic(
    maps: Sequence[RoundMap],
    weights: np.ndarray,
    frequencies: np.ndarray,
    rho: np.ndarray,
    advance: Advance,
) -> np.ndarray:
    """E[exp(i Re(k* J))] at each frequency k, for J = Σ weights·X; both may be complex."""
    start, values = to_vector(rho).astype(complex), []
    for block in _column_blocks(len(frequencies), len(start)):
        k = frequencies[block].conj()
        states = np.outer(start, np.ones(len(k)))
        for step, weight in zip(maps, weights, strict=True):
            phase = (k * weight).real
            states = step.forward(states, np.cos(phase), 1j * np.sin(phase))
        values.append(_identity(len(start)) @ states)
        advance(len(k))
    return np.concatenate(values)


def characteristic_effects(
    maps: Sequence[RoundMap], weights: np.ndarray, frequencies: np.ndarray, advance: Advance
) -> np.ndarray:
    """Vectors e, a row for each frequency, such that `characteristic` is e·to_vector(ρ)."""
    identity, rows = _identity(maps[0].total.shape[0]).astype(complex), []
    for block in _column_blocks(len(frequencies), len(identity)):
        k = frequencies[block].conj()
        effects = np.outer(identity, np.ones(len(k)))
        for step, weight in zip(maps[::-1], weights[::-1], strict=True):
            phase = (k * weight).real
            effects, signed = step.backward(effects)
            effects *= np.cos(phase)
            signed *= 1j * np.sin(phase)
            effects += signed
        rows.append(effects.T)
        advance(len(k))
    return np.concatenate(rows)


def enumerate_values(
    maps: Sequence[RoundMap], weights: np.ndarray, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every value of Σ weights·X with its probability, from both ends to the middle."""
    weighted = np.flatnonzero(weights)
    middle = weighted[len(weighted) // 2] if len(weighted) else 0
    require_memory(
        32 * rho.size * 2 ** ((len(weighted) + 1) // 2), "listing the records", "lower the cutoff"
    )
    states, early = to_vector(rho)[:, None], np.zeros(1)
    for step, weight in zip(maps[:middle], weights[:middle], strict=True):
        total, signed = step.total @ states, step.signed @ states
        states, early = _split(total, signed, early, weight)
        states = step.finish(states)
    effects, late = _identity(len(states))[:, None], np.zeros(1)
    for step, weight in zip(maps[middle:][::-1], weights[middle:][::-1], strict=True):
        effects, late = _split(*step.backward(effects), late, weight)
    return (early[:, None] + late).ravel(), np.maximum(states.T @ effects, 0).ravel()


def _split(
    total: np.ndarray, signed: np.ndarray, sums: np.ndarray, weight: complex
) -> tuple[np.ndarray, np.ndarray]:
    if not weight:
        return total, sums
    return np.hstack([total + signed, total - signed]) / 2, np.append(sums + weight, sums - weight)
