"""How J responds to a weak signal."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.instruments import round_instruments
from ..model.round_maps import moments, round_maps
from ..protocols.filters import FilterChoice, build_filter
from ..protocols.interface import PhotonCounting, Protocol, check_swaps


def efficiency(protocol: Protocol, *, noise: Any, cutoff: int, filter: FilterChoice) -> float:
    """Gain² over the vacuum's variance, as a share of the ideal detector's.

    For photon counting it is the mean count that one photon adds.
    """
    check_swaps(protocol, "efficiency, since it collects no signal")
    weights = build_filter(protocol, filter, noise=noise).weights
    maps = round_maps(round_instruments(protocol, noise, cutoff))

    def lowest_levels(block: Any) -> np.ndarray:
        return np.pad(np.array(block, complex), (0, cutoff - 2))

    if isinstance(protocol, PhotonCounting):
        return moments(maps, weights, lowest_levels([[-1, 0], [0, 1]]))[0]
    # The changes of ρ for a unit of x and of p. The mean is linear in ρ, so they need no trace.
    signals = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]) / np.sqrt(2)
    parts = [weights.real, weights.imag] if np.iscomplexobj(weights) else [weights]
    power = sum(moments(maps, f, lowest_levels(s))[0] ** 2 for f in parts for s in signals)
    variance = sum(moments(maps, f, lowest_levels([[1, 0], [0, 0]]))[1] for f in parts)
    return power / variance * len(parts) / 2 if variance else 0.0
