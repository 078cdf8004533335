"""The exact law of phase estimation's values.

Its rounds commute with x_θ, and loss and heating move x_θ without regard to the other quadrature.
So only the density of x_θ needs following, as a classical one would be, and no cutoff enters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support.progress import progress_bar
from ..model import channels
from ..model.noise import rate, readout_matrix
from ..model.operators import hermite_functions, phase_shift
from ..model.round_models import NoExactLaw, Noise
from ..model.states import State
from . import phase_rules
from .histories import MAX_LISTED_HISTORY, all_histories
from .interface import Shortcut
from .weights import measured_observable

_MOST_COUNTED_ROUNDS = 300
_MOST_POINTS = 4000
# Any other source may mix x and p, and takes the general way.
_FOLLOWED_SOURCES = {
    "cavity loss",
    "cavity heating",
    "qubit relaxation",
    "qubit dephasing",
    "readout",
    "reset",
    "coupling error",
    "phase offset",
    "rotation error",
}


def obstacle(strategy: str, rounds: int, noise: Noise) -> str | None:
    """Why the density of x_θ does not give the exact law, if it does not."""
    if others := sorted(noise.sources().keys() - _FOLLOWED_SOURCES):
        return (
            f"with {' and '.join(others)}, phase estimation has an exact law only up to "
            f"{MAX_LISTED_HISTORY} rounds"
        )
    most = _MOST_COUNTED_ROUNDS if strategy == "nonadaptive" else MAX_LISTED_HISTORY
    if rounds > most:
        return f"{strategy} phase estimation has an exact law up to {most} rounds"
    return None


@dataclass(frozen=True)
class QuadratureGrid(Shortcut):
    """Follows a weight for each level of the ancilla, each history and each point x."""

    strategy: str
    epsilon: float
    rounds: int
    theta: float
    reset: str
    noise: Noise

    def probabilities(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        x = self._points(state.cutoff + 4)
        theta = self.theta + self.noise.phase_offset
        return self._follow(x, phase_rules.quadrature_density(state, theta, x))

    def effects(self, cutoff: int, edges: np.ndarray) -> np.ndarray:
        """The products ⟨m|x⟩⟨x|n⟩ span only 2·cutoff − 1 functions; each is followed once."""
        x = self._points(cutoff)
        basis = hermite_functions(2 * cutoff - 1, np.sqrt(2) * x)
        levels = hermite_functions(cutoff, x)
        products = (levels[:, None] * levels) @ basis.T * np.sqrt(2) * (x[1] - x[0])
        shares = []
        with progress_bar("Exact detector", len(basis)) as advance:
            for function in basis:
                values, weights = self._follow(x, function)
                shares.append(np.histogram(values, edges, weights=weights)[0])
                advance(1)
        turn = phase_shift(self.theta + self.noise.phase_offset, cutoff)
        return turn @ np.moveaxis(products @ shares, -1, 0) @ turn.conj()

    @property
    def _strengths(self) -> np.ndarray:
        nominal = phase_rules.strengths(self.strategy, self.epsilon, self.rounds)
        return nominal * (1 + self.noise.coupling_error)

    def _points(self, levels: int) -> np.ndarray:
        """Close enough to follow the state's fringes and the likelihood's."""
        turning_point = np.sqrt(2 * levels + 1)
        likelihood = min(self._strengths.sum(), 5 * np.linalg.norm(self._strengths))
        highest = 2 * turning_point + 8 + likelihood
        reach = turning_point + 4 * np.sqrt(1 + 2 * self.noise.thermal_photons)
        if 2 * reach * highest / np.pi > _MOST_POINTS:
            raise NoExactLaw("this phase estimation is too fine for an exact law")
        return np.linspace(-reach, reach, 2 * int(reach * highest / np.pi) + 3)

    def _follow(self, x: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of x_θ and their probabilities, which are linear in `density`.

        A round that starts in g (upper sign) or in e finds g with probability

            (1 + bias ± contrast·cos(εx + ϕ))/2.
        """
        observable = measured_observable(self.noise).real
        bias = np.trace(observable) / 2
        contrast = observable[0, 1]
        transitions = self._transitions()
        remembers = self.reset == "feedback"
        relaxation = self._relaxation(x)
        # Non-adaptive histories are indexed by the zeros in each part, and others by their bits.
        counted = self.strategy == "nonadaptive"
        weights = (density * (x[1] - x[0])).reshape((1,) * (3 if counted else 2) + (-1,))
        with progress_bar("Exact distribution", self.rounds) as advance:
            for done, strength in enumerate(self._strengths):
                histories = np.zeros((1, done)) if counted else all_histories(done)
                phases = phase_rules.next_phases(self.strategy, histories)
                fringe = contrast * np.cos(strength * x + phases[:, None])
                total = weights.sum(axis=0)
                polarised = weights[0] - weights[1] if len(weights) == 2 else weights[0]
                if done:
                    fringe *= 1 - 2 * self.noise.reset_error
                ground = ((1 + bias) * total + fringe * polarised) / 2
                by_found = np.array([ground, total - ground])
                zero, one = np.tensordot(transitions[:, : 1 + remembers], by_found, 1)
                if counted:
                    ends = np.zeros((4, 2), int)
                    ends[1 + done % 2, 0] = 1
                    weights = np.pad(zero, ends) + np.pad(one, ends[:, ::-1])
                else:
                    weights = np.concatenate([zero, one], axis=1)
                if relaxation is not None:
                    weights = (weights.reshape(-1, len(x)) @ relaxation).reshape(weights.shape)
                advance(1)
        if counted:
            real, imag = np.indices(weights.shape[1:3])
            phases = phase_rules.phase_from_zeros(real, imag, self.rounds)
        else:
            phases = phase_rules.estimate_phases(self.strategy, all_histories(self.rounds))
        return phases.ravel() / self.epsilon, weights.sum(axis=(0, -1)).ravel()

    def _transitions(self) -> np.ndarray:
        """P(bit, level left | level found), before any reset error, indexed in that order."""
        recorded = readout_matrix(self.noise.readout_error)
        table = np.zeros((2, 2, 2))
        for (found, at_reset), waiting in channels.waiting_channels(self.noise, 2).items():
            share = (abs(waiting[:, 0, 0]) ** 2).sum()
            for bit in (0, 1):
                left = at_reset ^ bit if self.reset == "feedback" else 0
                table[bit, left, found] += share * recorded[found, bit]
        return table

    def _relaxation(self, x: np.ndarray) -> np.ndarray | None:
        """A round's step [from, to] of x → √η x + noise, by way of the characteristic function."""
        kept = np.exp(-self.noise.round_time * rate(self.noise.cavity_t1))
        if kept == 1:
            return None
        k = 2 * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])
        blur = np.exp(-(1 - kept) * (self.noise.thermal_photons + 0.5) * k**2 / 2)
        return np.fft.irfft(blur * np.exp(-1j * np.outer(np.sqrt(kept) * x - x[0], k)), len(x))
