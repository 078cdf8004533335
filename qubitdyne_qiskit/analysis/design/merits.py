"""What a design minimises, for each goal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.hermitian import to_matrix, to_vector
from ...model.operators import hermite_functions, phase_shift
from ...model.states import State
from ...protocols.phase_rules import quadrature_density

_SOFT_MAXIMUM_POWER = 24
_BLUR = 0.15


def _window(levels: int, highest: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Positive frequencies, points, and the length that the series repeats with."""
    length = 2 * np.sqrt(2 * levels + 1) + 6
    k = 2 * np.pi / length * np.arange(1, int(highest * length / (2 * np.pi)) + 1)
    return k, np.linspace(-length / 2, length / 2, 6 * len(k), endpoint=False), length


class Distance:
    """A weighted mean over states of the worst KS distance to the ideal detector, smoothed."""

    def __init__(
        self, states: Sequence[State], shares: Sequence[float], levels: int, angles: int = 8
    ) -> None:
        self.angles = np.pi / angles * np.arange(angles)
        fringes = 2 * np.sqrt(2 * max(state.mean_photons for state in states) + 1)
        self.frequencies, x, length = _window(levels, fringes + 3)
        k, self.shares = self.frequencies, np.array(shares) / np.sum(shares)
        turns = np.array([phase_shift(-theta, levels) for theta in self.angles])
        self.states = np.array(
            [to_vector(turns @ s.density_matrix(levels) @ turns.conj()) for s in states]
        )
        densities = np.array(
            [[quadrature_density(s, theta, x) for theta in self.angles] for s in states]
        )
        self.ideal = densities @ np.exp(1j * np.outer(x, k)) * length / len(x)
        waves = np.exp(-1j * np.outer(k, x))
        self.integral = 2j / length * (waves - waves[:, :1]) / k[:, None]

    def gaps(self, effects: np.ndarray) -> np.ndarray:
        """Between the cumulative distributions, indexed [state, angle, x]."""
        return ((self.states @ effects - self.ideal) @ self.integral).real

    def __call__(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        gaps, power = self.gaps(effects), _SOFT_MAXIMUM_POWER
        largest = np.maximum(abs(gaps).max(axis=(1, 2), keepdims=True), 1e-12)
        sizes = largest * ((gaps / largest) ** power).mean(axis=(1, 2), keepdims=True) ** (
            1 / power
        )
        by_gap = self.shares[:, None, None] * (gaps / sizes) ** (power - 1) / gaps[0].size
        pull = np.tensordot(self.states, by_gap @ self.integral.T, ((0, 1), (0, 1)))
        return float(self.shares @ sizes.ravel()), pull


class LostInformation:
    """−log of J's Fisher information on the lowest levels, relative to an ideal detector's.

    It is the geometric mean over all the elements of ρ, with every phase measured, at the state
    that fills those levels evenly. Both detectors are blurred alike, which stands for binning.
    """

    def __init__(self, filled: int, levels: int) -> None:
        k, x, length = _window(levels, 3.8 / _BLUR)
        self.frequencies, self.filled, self.levels = k, filled, levels
        x = x[::2]
        self.to_density = 2 / len(x) * np.exp(-1j * np.outer(x, k) - (_BLUR * k) ** 2 / 2)
        self.constant = np.eye(levels).ravel() / len(x)
        fine = np.linspace(-length / 2, length / 2, 16 * len(k), endpoint=False)
        functions = hermite_functions(levels, fine)
        ideal = (functions[:, None] * functions).reshape(-1, len(fine)) * length / len(fine)
        self.reference = 0.0
        self.reference = self(ideal @ np.exp(1j * np.outer(fine, k)))[0]

    def __call__(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        cells = to_matrix(self.constant + (self.to_density @ effects.T).real)
        n, floor = np.arange(self.filled), 1e-3 / len(cells)
        chances = np.maximum(cells[:, n, n].real.mean(axis=1), 0) + floor
        value, by_cell = 0.0, np.zeros_like(cells)
        for offset in range(self.filled):  # the diagonals of ρ do not mix under a phase average
            rows, columns, repeats = n[offset:], n[: self.filled - offset], 2 if offset else 1
            scores = cells[:, rows, columns] / chances[:, None]
            fisher = scores.conj().T @ cells[:, rows, columns] + 1e-9 * np.eye(len(rows))
            value -= repeats * np.linalg.slogdet(fisher)[1]
            solved = scores @ np.linalg.inv(fisher)
            by_cell[:, rows, columns] -= 2 * solved
            if offset:
                by_cell[:, columns, rows] -= 2 * solved.conj()
            by_cell[:, n, n] += (
                repeats * (solved * scores.conj()).real.sum(axis=1)[:, None] / self.filled
            )
        pull = to_vector(by_cell).T @ self.to_density
        return value / self.filled**2 - self.reference, pull / self.filled**2
