"""The characteristic function's effects for any angles and weights, with their gradient.

A round with angle φ and weight f maps a state by

    M(φ, f) = afterwards · (cos(kf)·total(φ) + i sin(kf)·signed(φ)),

and the effects are M₀ᵀ M₁ᵀ ... applied to the identity. A derivative by round j's φ or f is the
product of the merit's pull, carried forward to round j, with the effects of what follows it.
All of them thus cost one pass each way, as in GRAPE: Khaneja et al., J. Magn. Reson. 172, 296
(2005).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from ..._support.memory import require_memory
from ...model.products import times
from ...model.round_maps import maps_of_runs
from ...model.round_models import Noise
from ...protocols.couplings import Coupling
from ...protocols.swaps import Homodyne
from .merits import Merit

# Larger designs stop after a few steps, long before single precision's rounding would show.
_MOST_LEVELS_IN_DOUBLE = 24
_FLOOR = 1e-18 * (1 + 1j)  # or the emptied levels become subnormal numbers, which are slow


class RoundFamily:
    """A homodyne round's maps for every angle up to `max_angle`, as a Chebyshev series.

    The series is fitted to the model's own rounds, so that no physics is written twice.
    """

    def __init__(
        self,
        noise: Noise,
        levels: int,
        max_angle: float,
        protocol_of: Callable[[Coupling], Homodyne] = Homodyne,
    ) -> None:
        self.max_angle = max_angle
        nodes = chebyshev.chebpts1(9 + int(1.5 * max_angle * np.sqrt(levels)))
        # The leading round is left out, since it follows no reset. A warm qubit makes a run's first
        # round so unlike the others that it gets a series of its own.
        protocol = protocol_of(Coupling([0, *(max_angle * (nodes + 1) / 2)]))
        instruments = noise.instruments(protocol.settings(), levels)
        as_first = [[each] for each in instruments[1:]] if noise.initial_excitation else []
        later, *firsts = maps_of_runs([instruments, *as_first])
        maps = [each.multiplied() for each in itertools.chain(later[1:], *firsts)]
        self.example = maps[0]
        self.size = self.example.size
        self.real = np.dtype(np.float64 if levels <= _MOST_LEVELS_IN_DOUBLE else np.float32)
        self.complex = np.result_type(self.real, np.complex64)

        # One sparse matrix holds total above signed; only its entries change with the angle.
        stacked = [
            sparse.vstack([sparse.csr_array(m.total), sparse.csr_array(m.signed)]) for m in maps
        ]
        self.matrix = sparse.csr_array(sum(abs(each) for each in stacked))
        self.transposed = self.matrix.T
        places = self.matrix.nonzero()
        samples = np.array([sparse.csr_array(each)[places] for each in stacked])
        self.series, *self.first_series = (
            chebyshev.chebfit(nodes, part, len(nodes) - 1)
            for part in np.split(samples, len(samples) // len(nodes))
        )
        self.afterwards = [channel.astype(self.real) for channel in self.example.afterwards]
        self.adjoints = [channel.T for channel in reversed(self.afterwards)]

    def _entries(self, angles: np.ndarray, derivative: int = 0) -> list[np.ndarray]:
        """Of the stacked matrix or its derivative by φ, for each round of a run."""
        distinct, which = np.unique(angles, return_inverse=True)
        rows = self._summed(self.series, distinct, derivative)
        entries = [rows[index] for index in which]
        for series in self.first_series:
            (entries[0],) = self._summed(series, angles[:1], derivative)
        return entries

    def _summed(self, series: np.ndarray, angles: np.ndarray, derivative: int) -> np.ndarray:
        series = chebyshev.chebder(series, derivative, 2 / self.max_angle)
        polynomials = chebyshev.chebvander(2 * angles / self.max_angle - 1, len(series) - 1)
        return (polynomials @ series).astype(self.real)

    def effects(
        self,
        k: np.ndarray,
        angles: np.ndarray,
        weights: np.ndarray,
        later: list[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Indexed [entry, k]. `later` gets the effects of what follows each round, last first."""
        effects = np.outer(self.example.identity, np.ones(len(k))).astype(self.complex)
        by_round = zip(self._entries(angles), self._factors(k, weights), strict=True)
        for entries, factors in reversed(list(by_round)):
            for adjoint in self.adjoints:
                effects = times(adjoint, effects)
            if later is not None:
                later.append(effects)
            self.transposed.data = entries
            effects = times(self.transposed, (factors * effects).reshape(-1, len(k)))
        return self.example.on_cavity(effects.T).T.astype(complex)

    def gradient(
        self, merit: Merit, angles: np.ndarray, weights: np.ndarray, *, by_angles: bool = True
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The merit, and its derivatives by the angles (or none) and by the weights."""
        k = merit.frequencies
        require_memory(16 * len(angles) * self.size * len(k), "this design", "limit the rounds")
        later: list[np.ndarray] = []
        value, pull = merit(self.effects(k, angles, weights, later))
        states = np.zeros((self.size, len(k)), self.complex)
        states[: len(pull)] = pull
        ones = np.ones(self.size, self.complex)  # a product with these sums over the entries
        by_angle = []
        by_weight = []
        for entries, slopes, factors in zip(
            self._entries(angles), self._entries(angles, 1), self._factors(k, weights), strict=True
        ):
            effects = later.pop()
            mapped = self._both_maps(entries, states)
            if by_angles:
                mapped_slope = self._both_maps(slopes, states)
                mapped_slope *= effects
                by_angle.append((factors[:, 0] * (ones @ mapped_slope)).sum())
            # d/df turns (cos kf, i sin kf) into ik·(i sin kf, cos kf).
            by_weight.append((1j * k * factors[::-1, 0] * (ones @ (mapped * effects))).sum())
            mapped *= factors
            states = mapped[0] + mapped[1]
            states += _FLOOR
            for channel in self.afterwards:
                states = times(channel, states)
        return value, np.real(by_angle).astype(float), np.real(by_weight).astype(float)

    def _both_maps(self, entries: np.ndarray, states: np.ndarray) -> np.ndarray:
        """total·states and signed·states, for the matrix with these entries."""
        self.matrix.data = entries
        return times(self.matrix, states).reshape(2, *states.shape)

    def _factors(self, k: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """cos(kf) for the total map and i sin(kf) for the signed one: [round, map, 1, k]."""
        phases = np.outer(weights, k)
        factors = np.stack([np.cos(phases), 1j * np.sin(phases)], axis=1)
        return factors[:, :, None].astype(self.complex)
