"""What a design is for, within which limits, and first guesses at it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...model.noise import rate
from ...model.round_models import Noise, RoundModel
from ...model.states import State
from ...protocols.couplings import FULL_SWAP, Coupling
from ...protocols.swaps import Homodyne

MAX_DESIGN_ROUNDS = 1000
LENGTH_STEP = 1.2
_MANY_ENTRIES = 200_000


@dataclass(frozen=True)
class Problem:
    """A state, a machine and the limits.

    Attributes:
        model: What the design is judged by: a `Noise`, or a device with its solved rounds.
        noise: Its gate-level stand-in, which is cheap enough to descend on.
    """

    state: State
    model: RoundModel
    noise: Noise
    reset: str
    max_rounds: int
    max_angle: float

    @property
    def photons(self) -> float:
        return max(self.state.mean_photons, 0.5)

    def played(self, coupling: Coupling, theta: float = 0.0) -> Homodyne:
        """The protocol on the machine itself."""
        return Homodyne(coupling, theta, interaction=self.model.interaction, reset=self.reset)

    def ideal_swaps(self, coupling: Coupling) -> Homodyne:
        """The protocol on its stand-in."""
        return Homodyne(coupling, reset=self.reset)

    def emptying(self, angle_at: Callable[[float], float], left: float) -> np.ndarray:
        """Angles, each chosen from the photons that remain, until the share `left` remains.

        A round takes sin²(φ√n) from n photons, or n sin²φ from less than one.
        """
        kept = np.exp(-self.noise.round_time * rate(self.noise.cavity_t1))
        remaining = self.photons
        angles: list[float] = []
        while remaining > left * self.photons and len(angles) < 100 * MAX_DESIGN_ROUNDS:
            angle = min(angle_at(remaining), self.max_angle)
            taken = min(remaining, 1) * np.sin(angle * max(remaining, 1) ** 0.5) ** 2
            remaining = kept * (remaining - taken)
            angles.append(angle)
        return np.array(angles)

    def fastest(self, left: float) -> np.ndarray:
        """Full SWAPs, as far as the limit allows."""
        return self.emptying(lambda photons: FULL_SWAP / max(photons, 1) ** 0.5, left)

    def held_excitations(self, state_size: int) -> Iterator[np.ndarray]:
        """First guesses of growing length, which hold the qubit's excitation ever lower."""
        excitation = 0.3
        while excitation > 0.02:
            angles = self.emptying(partial(_angle_for, excitation), 0.003)
            if len(angles) >= self.max_rounds:
                squeezed = np.linspace(0, len(angles) - 1, self.max_rounds).astype(int)
                yield angles[squeezed] * np.sqrt(len(angles) / self.max_rounds)
                return
            yield angles
            is_costly = len(angles) * state_size > _MANY_ENTRIES
            excitation /= LENGTH_STEP ** (4 if is_costly else 1)

    def equal_shares(self, filled: int) -> Iterator[np.ndarray]:
        """First guesses of growing length, in which each round takes an equal share."""
        shortest = max(filled + 1, len(self.fastest(0.02)))
        lengths = np.minimum(np.ceil(shortest * LENGTH_STEP ** np.arange(16)), self.max_rounds)
        return (np.arcsin(np.arange(rounds, 0, -1) ** -0.5) for rounds in np.unique(lengths))


def _angle_for(excitation: float, photons: float) -> float:
    return float(np.sqrt(excitation / max(photons, 1.1)))
