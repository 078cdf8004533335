"""Choosing and checking the number of Fock levels for a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.checks import MAX_CUTOFF, check_cutoff, warn
from ..model.round_models import Noise
from ..model.states import NEGLIGIBLE_WEIGHT, State, smallest_cutoff
from .interface import Protocol

_INTOLERABLE_WEIGHT = 1e-2


def choose_cutoff(
    protocols: Sequence[Protocol], state: State, noise: Noise, cutoff: int | None
) -> int:
    """The smallest cutoff that loses under 1e-4 at every round, or a check of the given one."""
    if cutoff is not None:
        cutoff = check_cutoff(cutoff)
    tail = np.zeros(MAX_CUTOFF + 1)
    for protocol in dict.fromkeys(each.representative() for each in protocols):
        worst = protocol.weight_beyond(state, noise)[: len(tail)]
        tail[: len(worst)] = np.maximum(tail[: len(worst)], worst)
        if tail[-1] >= NEGLIGIBLE_WEIGHT:
            raise ValueError(
                f"the run pumps the cavity beyond the largest cutoff, {MAX_CUTOFF}; "
                f"{protocol.remedy_for_heating}"
            )
    needed = smallest_cutoff(tail)
    if cutoff is None:
        return min(needed + max(each.headroom for each in protocols), MAX_CUTOFF)
    if tail[cutoff] >= NEGLIGIBLE_WEIGHT:
        when = "" if needed == state.cutoff else " as the run adds photons"
        message = (
            f"cutoff {cutoff} loses {tail[cutoff]:.2g} of the weight of state {state.label}{when}; "
            f"it needs cutoff {needed}"
        )
        harmless = all(each.survives_truncation for each in protocols) and cutoff >= state.cutoff
        if tail[cutoff] > _INTOLERABLE_WEIGHT and not harmless:
            raise ValueError(message)
        warn(message)
    return cutoff
