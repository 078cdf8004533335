"""How far each of a device's parameters may drift before the law of J moves visibly."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._support.progress import Advance
from ..model.round_models import RoundModel
from .laws import Law, ks_distance

TOLERATED_KS = 0.02
"""A tolerance is the change of a parameter that moves the law of J this far."""

LAWS_FOR_EACH = 3
_MOST_STEPS = 30


def tolerances(
    model: RoundModel, law_under: Callable[[RoundModel], Law], advance: Advance
) -> dict[str, float]:
    """For each parameter that can drift, the change of either sign that moves the law that far.

    Decoherence is switched off, since it would blur the law and flatter them.
    """
    steps = model.drift_steps
    if not steps:
        return {}
    quiet = model.with_only()
    before = law_under(quiet)

    def moved(name: str, change: float) -> float:
        drifted = quiet.drifted(**{name: getattr(quiet, name) + change})
        distance = ks_distance(law_under(drifted), before)
        advance(1)
        return max(distance, 1e-9)

    return {name: _tolerance(partial(moved, name), step) for name, step in steps.items()}


def _tolerance(moved: Callable[[float], float], step: float) -> float:
    """A small step gives a first guess, which is tried both ways and corrected by a power law.

    The power lies between 1 and 2: a symmetric state's law does not move to first order.
    """
    at_step = moved(step)
    guess = step * min(TOLERATED_KS / at_step, _MOST_STEPS)
    forward = moved(guess)
    worse = max(forward, moved(-guess))
    spread = np.log(guess / step)
    power = np.clip(np.log(forward / at_step) / spread, 1, 2) if abs(spread) > 0.3 else 1.0
    if worse > TOLERATED_KS:
        return float(guess * (TOLERATED_KS / worse) ** (1 / power))
    # Nothing is known beyond what was tried, so stay near it.
    return float(guess * min((TOLERATED_KS / worse) ** 0.5, 1.5))
