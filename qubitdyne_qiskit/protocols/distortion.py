"""Judging noise by what it does to a protocol's values, whichever source is the cause."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.round_models import NoExactLaw, Noise
from ..model.states import State
from .interface import Protocol

BAD_DISTORTION = 0.2
"""A loss of three tenths of a large field's power moves the values by about this much."""

_LARGEST_SHARE_NAMED = 0.5


@dataclass(frozen=True, eq=False)
class Distortion:
    """How far noise moves the values.

    Attributes:
        size: As a share of the values' own size; NaN if that could not be computed.
        clean: The mean and variance without noise, shape (parts, 2).
        noisy: The same with it.
    """

    size: float
    clean: np.ndarray
    noisy: np.ndarray


def distortion(protocol: Protocol, state: State, noise: Noise, cutoff: int) -> Distortion:
    """Compare the mean m and the standard deviation s of the values with the noiseless ones.

    For a quadrature the size is the larger of √(Δm² + Δs²)/√(n̄ + ½) and |Δ ln s|/2, which sees a
    narrow peak widen however far out it lies. For a count it is |Δm|/max(n̄, 1).
    """
    nothing = np.zeros((0, 2))
    if not noise.sources():
        return Distortion(0.0, nothing, nothing)
    try:
        clean = protocol.moments(state, Noise(), cutoff)
        noisy = protocol.moments(state, noise, cutoff)
    except NoExactLaw:
        return Distortion(np.nan, nothing, nothing)
    shift = noisy[:, 0] - clean[:, 0]
    if not protocol.has_phase:
        return Distortion(float(abs(shift).max() / max(state.mean_photons, 1)), clean, noisy)
    before, after = (np.sqrt(np.maximum(each[:, 1], 1e-12)) for each in (clean, noisy))
    moved = np.hypot(shift, after - before) / np.sqrt(state.mean_photons + 0.5)
    stretched = abs(np.log(after / before)) / 2
    return Distortion(float(max(moved.max(), stretched.max())), clean, noisy)


def blame(protocol: Protocol, state: State, noise: Noise, cutoff: int, found: Distortion) -> str:
    """What the noise does, and which sources do most of it when they are on by themselves."""
    sources = noise.sources()

    def size_with(*names: str) -> float:
        return distortion(protocol, state, noise.with_only(*names), cutoff).size

    alone = {
        name: size_with(name, *first.beside) - size_with(*first.beside)
        for name, (first, *_) in sources.items()
    }
    ranked = sorted(alone, key=alone.__getitem__, reverse=True)
    named = [n for n in ranked[1:] if alone[n] > _LARGEST_SHARE_NAMED * abs(alone[ranked[0]])]
    causes = " and ".join(
        f"{name} ({', '.join(each.name for each in sources[name])})" for name in [ranked[0], *named]
    )
    mean, variance = (
        f"from {_shown(found.clean[:, k])} to about {_shown(found.noisy[:, k])}" for k in (0, 1)
    )
    if protocol.has_phase:
        return (
            f"the noise takes their mean {mean} and their variance {variance}, chiefly by {causes}"
        )
    change = (found.noisy - found.clean)[0, 0]
    effect = "adds dark counts" if change > 0 else "loses photons"
    return (
        f"the noise {effect} and changes the mean count by {change:+.3g}, chiefly by {causes}; "
        'filter "unbiased" corrects the mean'
    )


def _shown(parts: np.ndarray) -> str:
    listed = ", ".join(f"{round(part, 3) + 0.0:.3g}" for part in parts.tolist())
    return listed if len(parts) == 1 else f"({listed})"
