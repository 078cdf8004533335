"""Sums over all records of a run, done one round at a time, for J = Σ f_k X_k."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._support.memory import require_memory
from .._support.progress import Advance
from .hermitian import to_vector
from .round_maps import RoundMap

# Columns are taken this many entries at a time, so that the work arrays stay in the cache.
_BLOCK_ENTRIES = 16_384


def _column_blocks(count: int, size: int) -> list[slice]:
    step = max(4, _BLOCK_ENTRIES // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def moment_effects(maps: Sequence[RoundMap], weights: np.ndarray) -> np.ndarray:
    """The effects whose means are those of J and J², shape (2, cutoff²).

    Let E_j stand for the j-th power of the sum over the rounds still to come. Since X² = 1, a round
    with weight f turns them, from the last round to the first, into

        E_1 ← total†(E_1) + f signed†(E_0),
        E_2 ← total†(E_2) + 2f signed†(E_1) + f² total†(E_0).
    """
    effects = np.outer(maps[0].identity, [1.0, 0.0, 0.0])
    for step, f in zip(maps[::-1], weights[::-1].tolist(), strict=True):
        effects, signed = step.backward(effects)
        effects[:, 1] += f * signed[:, 0]
        effects[:, 2] += 2 * f * signed[:, 1] + f**2 * effects[:, 0]
    return maps[0].on_cavity(effects.T[1:])


def moments(
    maps: Sequence[RoundMap], weights: np.ndarray, rhos: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of J, for a density matrix or for each of several."""
    first, second = moment_effects(maps, weights) @ to_vector(np.array(rhos)).T
    return first, np.maximum(second - first**2, 0.0)


def characteristic(
    maps: Sequence[RoundMap],
    weights: np.ndarray,
    frequencies: np.ndarray,
    rho: np.ndarray,
    advance: Advance,
) -> np.ndarray:
    """E[exp(i Re(k* J))] at each frequency k; both k and the weights may be complex.

    It is the trace after ρ ← cos(phase)·total(ρ) + i sin(phase)·signed(ρ) in each round, with
    phase = Re(k* f).
    """
    start = maps[0].initial(rho).astype(complex)
    values = []
    for block in _column_blocks(len(frequencies), len(start)):
        k = frequencies[block].conj()
        states = np.outer(start, np.ones(len(k)))
        for step, weight in zip(maps, weights, strict=True):
            phase = (k * weight).real
            states = step.forward(states, np.cos(phase), 1j * np.sin(phase))
        values.append(maps[0].identity @ states)
        advance(len(k))
    return np.concatenate(values)


def characteristic_effects(
    maps: Sequence[RoundMap], weights: np.ndarray, frequencies: np.ndarray, advance: Advance
) -> np.ndarray:
    """Vectors e, a row for each frequency, such that `characteristic` is e·to_vector(ρ).

    It is the same recursion, run backwards from the identity.
    """
    identity = maps[0].identity.astype(complex)
    rows = []
    for block in _column_blocks(len(frequencies), len(identity)):
        k = frequencies[block].conj()
        effects = np.outer(identity, np.ones(len(k)))
        for step, weight in zip(maps[::-1], weights[::-1], strict=True):
            phase = (k * weight).real
            effects, signed = step.backward(effects)
            effects *= np.cos(phase)
            signed *= 1j * np.sin(phase)
            effects += signed
        rows.append(maps[0].on_cavity(effects.T))
        advance(len(k))
    return np.concatenate(rows)


def enumerate_values(
    maps: Sequence[RoundMap], weights: np.ndarray, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every value of J with its probability.

    States are listed forwards and effects backwards, as far as the middle round, and a record's
    probability is the product of one with the other.
    """
    weighted = np.flatnonzero(weights)
    middle = weighted[len(weighted) // 2] if len(weighted) else 0
    columns = 2 ** ((len(weighted) + 1) // 2)
    require_memory(32 * maps[0].size * columns, "listing the records", "lower the cutoff")

    states = maps[0].initial(rho)[:, None]
    early = np.zeros(1)
    for step, weight in zip(maps[:middle], weights[:middle], strict=True):
        states, early = _split(step.total @ states, step.signed @ states, early, weight)
        states = step.finish(states)

    effects = maps[0].identity[:, None]
    late = np.zeros(1)
    for step, weight in zip(maps[middle:][::-1], weights[middle:][::-1], strict=True):
        effects, late = _split(*step.backward(effects), late, weight)
    return (early[:, None] + late).ravel(), np.maximum(states.T @ effects, 0).ravel()


def _split(
    total: np.ndarray, signed: np.ndarray, sums: np.ndarray, weight: complex
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the partial sums for bit 0, and then for bit 1."""
    if not weight:
        return total, sums
    return np.hstack([total + signed, total - signed]) / 2, np.append(sums + weight, sums - weight)
