"""Choosing and checking the number of Fock levels for a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .checks import MAX_CUTOFF, check_cutoff, warn
from .evolution import average_evolution
from .noise import Noise
from .protocols import Protocol, schedule
from .states import NEGLIGIBLE_WEIGHT, State, smallest_cutoff, weight_beyond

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
    distinct = {(p.coupling, p.interaction, p.trotter_steps): p for p in protocols}
    for protocol in distinct.values():
        worst = _worst_tail(protocol, state, noise)[: len(tail)]
        tail[: len(worst)] = np.maximum(tail[: len(worst)], worst)
    if tail[-1] >= NEGLIGIBLE_WEIGHT:
        raise ValueError(
            f"the noise heats the cavity beyond the largest cutoff, {MAX_CUTOFF}; "
            "lower thermal_photons or reset_error"
        )
    needed = smallest_cutoff(tail)
    if cutoff is None:
        displaces = any(p.interaction == "conditional_displacement" for p in protocols)
        return min(needed + displaces * _DISPLACEMENT_HEADROOM, MAX_CUTOFF)
    if tail[cutoff] >= NEGLIGIBLE_WEIGHT:
        when = "" if needed == state.cutoff else " as the run adds photons"
        message = (
            f"cutoff {cutoff} loses {tail[cutoff]:.2g} of the weight of state {state.label}{when}; "
            f"it needs cutoff {needed}"
        )
        if tail[cutoff] > _INTOLERABLE_WEIGHT:
            raise ValueError(message)
        warn(message)
    return cutoff


def _worst_tail(protocol: Protocol, state: State, noise: Noise) -> np.ndarray:
    """For each cutoff, the most weight that lies beyond it at any round."""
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
