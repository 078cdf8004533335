"""The characteristic function's effects for any angles and weights, with their gradient."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from ..._support.memory import require_memory
from ...model.round_maps import round_maps
from ...model.round_models import Noise
from ...protocols.couplings import Coupling
from ...protocols.swaps import Homodyne


class Merit(Protocol):
    """Something to minimise, as a function of the effects of E[exp(ikJ)] at `frequencies`."""

    frequencies: np.ndarray

    def __call__(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and G such that it changes by Re Σ G·d(effects); both are [entry, k]."""


class RoundFamily:
    """A homodyne round's maps for every angle up to `max_angle`, as a Chebyshev series.

    The series is fitted to the model's own rounds, so that no physics is written twice.
    """

    def __init__(self, noise: Noise, levels: int, max_angle: float) -> None:
        self.size, self.max_angle = levels**2, max_angle
        nodes = chebyshev.chebpts1(9 + int(1.5 * max_angle * np.sqrt(levels)))
        # The leading round is left out, since it follows no reset.
        protocol = Homodyne(Coupling([0, *(max_angle * (nodes + 1) / 2)]))
        maps = round_maps(noise.instruments(protocol.settings(), levels))[1:]
        stacked = [
            sparse.vstack([sparse.csr_array(m.total), sparse.csr_array(m.signed)]) for m in maps
        ]
        self.matrix = sparse.csr_array(sum(abs(each) for each in stacked))
        places = self.matrix.nonzero()
        samples = np.array([sparse.csr_array(each)[places] for each in stacked])
        self.series = chebyshev.chebfit(nodes, samples, len(nodes) - 1)
        self.transposed = self.matrix.T
        self.afterwards = [(channel, channel.T) for channel in maps[0].afterwards]

    def _entries(self, angles: np.ndarray, derivative: int = 0) -> np.ndarray:
        series = chebyshev.chebder(self.series, derivative, 2 / self.max_angle)
        return chebyshev.chebvander(2 * angles / self.max_angle - 1, len(series) - 1) @ series

    def effects(
        self,
        k: np.ndarray,
        angles: np.ndarray,
        weights: np.ndarray,
        later: list[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Indexed [entry, k]. `later` gets the effects of what follows each round, last first."""
        effects = np.outer(np.eye(round(self.size**0.5)), np.ones(len(k), complex))
        for data, factor in zip(
            self._entries(angles)[::-1], _factors(k, weights)[::-1], strict=True
        ):
            for _, adjoint in self.afterwards[::-1]:
                effects = _times(adjoint, effects)
            if later is not None:
                later.append(effects)
            effects = _times(self.transposed, (factor * effects).reshape(-1, len(k)), data)
        return effects

    def gradient(
        self, merit: Merit, angles: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The merit, and its derivatives by the angles and by the weights."""
        k = merit.frequencies
        require_memory(16 * len(angles) * self.size * len(k), "this design", "limit the rounds")
        later: list[np.ndarray] = []
        value, pull = merit(self.effects(k, angles, weights, later))
        states, by_angle, by_weight = np.ascontiguousarray(pull), [], []
        rounds = zip(
            self._entries(angles), self._entries(angles, 1), _factors(k, weights), strict=True
        )
        for data, slope, factor in rounds:
            both, changed = (
                _times(self.matrix, states, d).reshape(2, -1, len(k)) for d in (data, slope)
            )
            effect = later.pop()
            by_angle.append((factor[:, 0] * np.einsum("sik,ik->sk", changed, effect)).sum())
            by_weight.append(
                (1j * k * factor[::-1, 0] * np.einsum("sik,ik->sk", both, effect)).sum()
            )
            states = factor[0] * both[0] + factor[1] * both[1]
            for channel, _ in self.afterwards:
                states = _times(channel, states)
        return value, np.real(by_angle), np.real(by_weight)


def _factors(k: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the summed and the signed map, indexed [round, map, 1, k]."""
    phases = np.outer(weights, k)
    return np.stack([np.cos(phases), 1j * np.sin(phases)], axis=1)[:, :, None]


def _times(matrix: Any, columns: np.ndarray, data: np.ndarray | None = None) -> np.ndarray:
    if data is not None:
        matrix.data = data
    return (matrix @ columns.view(float)).view(complex)
