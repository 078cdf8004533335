"""Choosing and checking the number of Fock levels for a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.checks import MAX_CUTOFF, check_cutoff, warn
from ..model.evolution import average_evolution
from ..model.noise import Noise, rate
from ..model.operators import phase_shift, position_eigenbasis
from ..model.states import NEGLIGIBLE_WEIGHT, State, smallest_cutoff, weight_beyond
from .interface import PhaseEstimation, Protocol, SwapProtocol, schedule

_INTOLERABLE_WEIGHT = 1e-2
# Within a Trotter sequence the state visits levels that it has left again by the round's end.
_DISPLACEMENT_HEADROOM = 2


def choose_cutoff(
    protocols: Sequence[Protocol], state: State, noise: Noise, cutoff: int | None
) -> int:
    """The smallest cutoff that loses under 1e-4 at every round, or a check of the given one."""
    if cutoff is not None:
        cutoff = check_cutoff(cutoff)
    tail = np.zeros(MAX_CUTOFF + 1)
    for protocol in distinct_evolutions(protocols):
        worst = _worst_tail(protocol, state, noise)[: len(tail)]
        tail[: len(worst)] = np.maximum(tail[: len(worst)], worst)
    if tail[-1] >= NEGLIGIBLE_WEIGHT and any(isinstance(p, PhaseEstimation) for p in protocols):
        raise ValueError(
            f"phase estimation pumps the cavity beyond the largest cutoff, {MAX_CUTOFF}; use fewer "
            "rounds or a smaller epsilon"
        )
    if tail[-1] >= NEGLIGIBLE_WEIGHT:
        raise ValueError(
            f"the noise heats the cavity beyond the largest cutoff, {MAX_CUTOFF}; "
            "lower thermal_photons or reset_error"
        )
    needed = smallest_cutoff(tail)
    if cutoff is None:
        displaces = any(schedule(p)[0].interaction == "conditional_displacement" for p in protocols)
        return min(needed + displaces * _DISPLACEMENT_HEADROOM, MAX_CUTOFF)
    if tail[cutoff] >= NEGLIGIBLE_WEIGHT:
        when = "" if needed == state.cutoff else " as the run adds photons"
        message = (
            f"cutoff {cutoff} loses {tail[cutoff]:.2g} of the weight of state {state.label}{when}; "
            f"it needs cutoff {needed}"
        )
        # Phase estimation's values survive a cutoff that holds the state and not what it becomes.
        pumped_only = (
            all(isinstance(p, PhaseEstimation) for p in protocols) and cutoff >= state.cutoff
        )
        if tail[cutoff] > _INTOLERABLE_WEIGHT and not pumped_only:
            raise ValueError(message)
        warn(message)
    return cutoff


def distinct_evolutions(protocols: Sequence[Protocol]) -> list[Protocol]:
    """One of each set of protocols that differ only in the basis in which the qubit is read."""
    return list(
        {
            (p.kind, p.coupling, p.interaction, p.trotter_steps)
            if isinstance(p, SwapProtocol)
            else p: p
            for p in protocols
        }.values()
    )


def _kicked_tail(protocol: PhaseEstimation, state: State, noise: Noise) -> np.ndarray:
    """At the end of a run without loss, whose kicks only dephase the eigenstates of x_θ."""
    strengths = protocol._strengths
    spread = min(strengths.sum(), 4.5 * np.linalg.norm(strengths)) / np.sqrt(8)
    heat = noise.thermal_photons * min(
        protocol.rounds * noise.round_time * rate(noise.cavity_t1), 1
    )
    levels = int((np.sqrt(state.cutoff) + min(spread, MAX_CUTOFF) + 2) ** 2)
    if levels > 3 * MAX_CUTOFF:
        return np.ones(MAX_CUTOFF + 1)
    doubled, vectors = position_eigenbasis(levels)
    factor = vectors.T @ phase_shift(-protocol.theta, levels) @ state._truncated_factor(levels)
    rho, gaps = factor @ factor.conj().T, (doubled[:, None] - doubled) / np.sqrt(2)
    for strength, count in zip(*np.unique(strengths, return_counts=True), strict=True):
        rho *= np.cos(strength * gaps / 2) ** count
    populations = np.maximum(((vectors @ rho.real) * vectors).sum(axis=1), 0)
    # Heating h moves the amplitude √n by some √h, and by three times that too rarely to count.
    n = np.arange(MAX_CUTOFF + 1)
    before_heating = np.maximum(np.sqrt(n) - 3 * np.sqrt(heat), 0) ** 2
    return np.interp(before_heating, np.arange(levels + 1), weight_beyond(populations))


def _worst_tail(protocol: Protocol, state: State, noise: Noise) -> np.ndarray:
    """For each cutoff, the most weight that lies beyond it at any round."""
    if isinstance(protocol, PhaseEstimation):
        return _kicked_tail(protocol, state, noise)
    initial = weight_beyond(state.populations)
    rounds = schedule(protocol)
    if rounds[0].conserves_excitations and not (noise.thermal_photons or noise.reset_error):
        return initial
    levels = state.cutoff + 8
    while True:
        worst = np.append(initial, np.zeros(levels))[: levels + 1]
        for _, populations in average_evolution(rounds, state.density_matrix(levels), noise):
            worst = np.maximum(worst, weight_beyond(populations))
        if worst[levels - 4] < NEGLIGIBLE_WEIGHT or levels > MAX_CUTOFF:
            return worst
        levels = min(2 * levels, MAX_CUTOFF + 8)
