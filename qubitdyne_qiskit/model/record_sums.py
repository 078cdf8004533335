"""Sums over all records of a run, done one round at a time.

A *plain* sum is J = Σ f_k X_k, with weights of shape (rounds,). A *counted* one has weights of
shape (rounds, period), and is S = Σ weights[k, n_k]·X_k, where n_k counts the ones before round k,
modulo the period. It follows a cavity that turns after each 1, and is plain at period 1.

Effects are built from the last round to the first. Those of a counted sum have the shape (entries,
counts, columns).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from .._support.memory import require_memory
from .._support.progress import Advance
from . import channels
from .gate_instruments import gate_instrument
from .instruments import LEAKED, ByLevel, Instrument, apply_channel
from .interactions import Round, ancilla_blocks, conserve_excitations, joint_unitary
from .noise import has_sideband_faults
from .operators import displacement, to_vector
from .round_maps import RoundMap
from .round_models import Noise

# Columns are taken this many entries at a time, so that the work arrays stay in the cache.
_BLOCK_ENTRIES = 16_384
_DENSE_COLUMNS = 128
_FREQUENCIES_AT_A_TIME = 256
# Up to so many records, and entries of their effects, a sum over them all may be the quicker way.
_MOST_LISTED = 2**11
_LISTED_ENTRIES = 2**23


def _column_blocks(count: int, step_map: RoundMap, period: int = 1) -> list[slice]:
    # A dense map is read whole for each block, which few columns would not repay.
    is_dense = any(isinstance(each, np.ndarray) for each in (step_map.total, *step_map.beforehand))
    fewest = _DENSE_COLUMNS // period if is_dense else 0
    step = max(8, fewest, _BLOCK_ENTRIES // (step_map.size * period))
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
    for block in _column_blocks(len(frequencies), maps[-1]):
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
    """Vectors e, a row for each frequency κ, such that E[exp(i Re(κ* S))] = e·to_vector(ρ).

    It is the recursion of `characteristic`, run backwards from the identity. The weights may be
    plain or counted. With phase = Re(κ*·weights[k, n]), round k turns the effects into

        cos(phase)·even + i sin(phase)·odd.
    """
    if weights.ndim == 1:
        period = 1
        by_round = list(weights)
    else:
        period = weights.shape[1]
        by_round = [row[: k + 1, None] for k, row in enumerate(weights)]  # no more ones than k
        most = min(len(frequencies) * period, _MOST_LISTED, _LISTED_ENTRIES // maps[0].size)
        if 2 ** len(maps) <= most:
            return _summed_over_records(maps, weights, frequencies, advance)
    identity = maps[0].identity.astype(complex)
    rows = []
    for block in _column_blocks(len(frequencies), maps[-1], period):
        kappa = frequencies[block].conj()
        effects = np.multiply.outer(identity, np.ones((*weights.shape[1:], len(kappa))))
        for k in reversed(range(len(maps))):
            phase = (by_round[k] * kappa).real
            effects, odd = _backward(maps[k], effects, len(phase))
            effects *= np.cos(phase)
            odd *= 1j * np.sin(phase)
            effects += odd
            effects = maps[k].finish_backward(effects)
        rows.append(maps[0].on_cavity(effects.reshape(-1, len(kappa)).T))
        advance(len(kappa))
    return np.concatenate(rows)


def _summed_over_records(
    maps: Sequence[RoundMap], weights: np.ndarray, frequencies: np.ndarray, advance: Advance
) -> np.ndarray:
    """Σ_b exp(i Re(κ* S_b))·E_b, which is far less work where the records b are few."""
    sums = np.zeros(1)
    ones = np.zeros(1, int)
    for row in weights[: len(maps)]:
        weight = row.take(ones, mode="wrap")
        sums = np.append(sums + weight, sums - weight)
        ones = np.append(ones, ones + 1)
    effects = np.ascontiguousarray(record_effects(maps))
    rows = []
    for first in range(0, len(frequencies), _FREQUENCIES_AT_A_TIME):
        kappa = frequencies[first : first + _FREQUENCIES_AT_A_TIME]
        phase = np.outer(kappa.conj(), sums).real
        rows.append(np.cos(phase) @ effects + 1j * (np.sin(phase) @ effects))
        advance(len(kappa))
    return np.concatenate(rows)


def idle_moment_effects(
    maps: Sequence[RoundMap], signal: np.ndarray, idle: np.ndarray
) -> np.ndarray:
    """The effects of G, G·F and G², for the sums F and G with the weights `signal` and `idle`.

    A round with weights f and g adds f·X to F and g·X to G, and X² = 1, so that

        F ← even(F) + f·odd(1)
        G ← even(G) + g·odd(1)
        GF ← even(GF) + g·odd(F) + f·odd(G) + fg·even(1)
        G² ← even(G²) + 2g·odd(G) + g²·even(1)
    """
    f = signal
    g = idle
    zero = np.zeros_like(f)
    # Indexed [round, count, from, to], over the columns 1, F, G, GF and G².
    from_odd = np.array(
        [[zero, f, g, zero, zero], [zero, zero, zero, g, zero], [zero, zero, zero, f, 2 * g]]
    ).transpose(2, 3, 0, 1)
    from_one = np.stack([f * g, g * g], axis=-1)

    effects = np.zeros((maps[0].size, signal.shape[1], 5))
    effects[..., 0] = maps[0].identity[:, None]
    for k in reversed(range(len(maps))):
        counts = min(k + 1, signal.shape[1])
        effects, odd = _backward(maps[k], effects, counts)
        effects[..., 3:] += effects[..., :1] * from_one[k, :counts]
        effects += (odd[..., :3].swapaxes(0, 1) @ from_odd[k, :counts]).swapaxes(0, 1)
        effects = maps[k].finish_backward(effects)
    return maps[0].on_cavity(effects[:, 0, 2:].T)


def _backward(step: RoundMap, effects: np.ndarray, counts: int) -> tuple[np.ndarray, np.ndarray]:
    """even and odd = M₀†(effects[n]) ± M₁†(effects[n + 1]), for the lowest `counts` of n.

    Both are short of `finish_backward`.
    """
    if effects.ndim == 2:  # a plain sum has no axis of counts
        return step.split_backward(effects)
    total, signed = step.split_backward(effects.reshape(len(effects), -1))
    total = total.reshape(-1, *effects.shape[1:])
    signed = signed.reshape(total.shape)
    if effects.shape[1] == 1:
        return total, signed
    zero = (total + signed)[:, :counts] / 2
    one = (total - signed).take(np.arange(1, counts + 1), axis=1, mode="wrap") / 2
    return zero + one, zero - one


def record_effects(maps: Sequence[RoundMap]) -> np.ndarray:
    """E = M†_{b_0}(… M†_{b_{N−1}}(1)) for every record, in the row whose bit k is b_k."""
    effects = maps[0].identity[:, None]
    for step in reversed(maps):
        total, signed = step.backward(effects)
        effects = np.stack([total + signed, total - signed], axis=2).reshape(len(total), -1) / 2
    return maps[0].on_cavity(effects.T)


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
        states, early = _split(*step.split(states), early, weight)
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


# The cavity round by round, averaged over the outcomes


def average_evolution(
    settings: Iterable[Round], rho: np.ndarray, noise: Noise
) -> Iterator[tuple[float, np.ndarray]]:
    """For each round, the qubit's excitation after the interaction, and the final populations.

    Settings that are not in a list must be like the first in their kind and their reset.
    """
    rounds = iter(settings)
    first = next(rounds)
    known = set(settings) if isinstance(settings, list) else {first}
    with_feedback = [each for each in known if each.reset == "feedback"]
    by_populations = (
        conserve_excitations(known)
        and channels.is_phase_insensitive(noise)
        and not (noise.leakage or has_sideband_faults(noise))
        and not (with_feedback and noise.can_start_excited(with_feedback))
    )
    evolve = _of_populations if by_populations else _of_density_matrices
    return evolve(itertools.chain([first], rounds), rho, noise)


def _of_populations(
    settings: Iterable[Round], rho: np.ndarray, noise: Noise
) -> Iterator[tuple[float, np.ndarray]]:
    """An interaction that conserves excitations moves populations with no regard to coherences.

    With the qubit in e at the start with probability q, what flows from n to n − 1 is

        flow_n = |⟨e, n − 1|U|g, n⟩|² ((1 − q) p_n − q p_{n−1}).
    """
    cutoff = len(rho)
    transfer = np.eye(cutoff)
    for channel in channels.cavity_channels(noise, cutoff, noise.round_time):
        transfer = (abs(channel) ** 2).sum(axis=0) @ transfer

    @lru_cache(maxsize=2)
    def swapped(setting: Round) -> np.ndarray:
        interaction, _ = channels.played_interaction(noise, setting.interaction)
        return interaction.swap_probabilities(cutoff)

    populations = rho.diagonal().real
    excited = noise.initial_excitation
    for setting in settings:
        imbalance = (1 - excited) * populations[1:] - excited * populations[:-1]
        flow = swapped(setting) * imbalance
        moved = populations.copy()
        moved[:-1] += flow
        moved[1:] -= flow
        populations = transfer @ moved
        yield float(excited + flow.sum()), populations
        excited = noise.reset_error


def _of_density_matrices(
    settings: Iterable[Round], rho: np.ndarray, noise: Noise
) -> Iterator[tuple[float, np.ndarray]]:
    cutoff = len(rho)

    @lru_cache(maxsize=2)
    def solved(setting: Round) -> tuple[Instrument, np.ndarray]:
        starts = 2 if noise.can_start_excited([replace(setting, reset="feedback")]) else 1
        interaction, _ = channels.played_interaction(noise, setting.interaction)
        into_e = ancilla_blocks(joint_unitary(interaction, cutoff), cutoff)[1]
        if setting.displacement:
            beta = channels.played_displacement(noise, setting.displacement)
            into_e = into_e @ displacement(beta, cutoff)
        return gate_instrument(setting, noise, cutoff, starts=starts), into_e

    states: ByLevel = {}
    for setting in settings:
        instrument, into_e = solved(setting)
        states = states or instrument.initial(rho)
        swapping = [level for level in states if level != LEAKED]
        excited = sum(apply_channel(into_e[min(k, 1)][None], states[k]) for k in swapping)
        states = instrument.apply(states)
        yield float(np.trace(excited).real), populations_of(states)


def populations_of(states: ByLevel) -> np.ndarray:
    """The photon-number distribution, whatever the ancilla's level."""
    return np.sum([part.diagonal().real for part in states.values()], axis=0)


def mean_outcomes(instruments: Sequence[Instrument], rho: np.ndarray) -> np.ndarray:
    """⟨X_k⟩ = P(bit 0) − P(bit 1) for each round."""
    states = instruments[0].initial(rho)
    means = []
    for instrument in instruments:
        zero, one = (instrument.apply(states, bit) for bit in (0, 1))
        means.append(populations_of(zero).sum() - populations_of(one).sum())
        states = {level: np.add(zero.get(level, 0), one.get(level, 0)) for level in zero | one}
    return np.array(means)
