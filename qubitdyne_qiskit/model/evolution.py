"""The cavity round by round, averaged over the outcomes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from . import channels
from .instruments import ByLevel, Instrument, apply_channel, gate_instrument
from .interactions import Round, ancilla_blocks, joint_unitary
from .round_models import Noise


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
        all(each.interaction.conserves_excitations for each in known)
        and channels.is_phase_insensitive(noise)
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
    excited = 0.0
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
        return gate_instrument(setting, noise, cutoff, starts=starts), into_e

    states: ByLevel = {0: rho}
    for setting in settings:
        instrument, into_e = solved(setting)
        excited = sum(apply_channel(into_e[level][None], part) for level, part in states.items())
        states = instrument.apply(states)
        yield float(np.trace(excited).real), populations_of(states)


def populations_of(states: ByLevel) -> np.ndarray:
    """The photon-number distribution, whatever the ancilla's level."""
    return np.sum([part.diagonal().real for part in states.values()], axis=0)


def mean_outcomes(instruments: Iterable[Instrument], rho: np.ndarray) -> np.ndarray:
    """⟨X_k⟩ = P(bit 0) − P(bit 1) for each round."""
    states: ByLevel = {0: rho}
    means = []
    for instrument in instruments:
        zero, one = (instrument.apply(states, bit) for bit in (0, 1))
        means.append(populations_of(zero).sum() - populations_of(one).sum())
        states = {level: np.add(zero.get(level, 0), one.get(level, 0)) for level in zero | one}
    return np.array(means)
