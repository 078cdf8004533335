"""How J responds to a weak signal."""

from __future__ import annotations

import numpy as np

from ..model.hermitian import to_vector
from ..model.record_sums import moment_effects
from ..model.round_maps import round_maps
from ..model.round_models import RoundModel
from ..protocols.filters import build_filter
from ..protocols.interface import Protocol, fixed_settings, real_parts
from ..protocols.weights import FilterChoice

# Changes of ρ on the two lowest levels. A mean is linear in ρ, so they need no trace.
_VACUUM = np.array([[1, 0], [0, 0]])
_ONE_PHOTON_MORE = np.array([[-1, 0], [0, 1]])
_UNIT_OF_X_AND_P = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]) / np.sqrt(2)


def efficiency(
    protocol: Protocol, *, noise: RoundModel, cutoff: int, filter: FilterChoice
) -> float:
    """Gain² over the vacuum's variance, as a share of the ideal detector's.

    The gain counts the response to both quadratures. For photon counting the result is the mean
    count that one photon adds, before any correction.
    """
    chosen = build_filter(protocol, filter if protocol.has_phase else "mode_matched", noise=noise)
    maps = round_maps(noise.instruments(fixed_settings(protocol, "efficiency"), cutoff))
    parts = real_parts(chosen.weights)
    effects = np.array([moment_effects(maps, part) for part in parts])  # [part, power of J]

    def moments(change: np.ndarray) -> np.ndarray:
        return effects @ to_vector(np.pad(change.astype(complex), (0, cutoff - 2)))

    if not protocol.has_phase:
        return float(moments(_ONE_PHOTON_MORE)[0, 0])
    power = sum((moments(signal)[:, 0] ** 2).sum() for signal in _UNIT_OF_X_AND_P)
    first, second = moments(_VACUUM).T
    variance = (second - first**2).sum()
    return float(power / variance * len(parts) / 2) if variance > 0 else 0.0
