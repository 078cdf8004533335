"""The interaction angle of every round."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.checks import (
    MAX_CUTOFF,
    MAX_ROUNDS,
    check_array,
    check_integer,
    check_positive,
    check_real,
    read_only,
)
from ..model.evolution import average_evolution
from ..model.interactions import PartialSwap, Round
from ..model.round_models import NoiseLike, as_noise
from ..model.states import StateLike, as_state

FULL_SWAP = np.pi / 2
_MAX_ANGLE = np.pi


class Coupling:
    """The angles φ_k of U = exp(−iφ_k(aσ₊ + a†σ₋)), in radians; π/2 is a full SWAP."""

    def __init__(self, angles: Sequence[float] | np.ndarray) -> None:
        values = check_array("angles", angles)
        if values.ndim != 1 or not 1 <= len(values) <= MAX_ROUNDS:
            raise ValueError(
                f"angles must be a list of 1 to {MAX_ROUNDS:,} numbers, got shape {values.shape}"
            )
        if abs(values).max() > _MAX_ANGLE:
            worst = int(np.argmax(abs(values)))
            raise ValueError(
                f"angles must lie between -pi and pi, but round {worst} has {values[worst]:g}; "
                "they are in radians, and pi/2 is a full SWAP"
            )
        self._angles = read_only(values + 0.0)  # adding 0 turns -0.0 into 0.0 for the hash

    @staticmethod
    def constant(angle: float, rounds: int) -> Coupling:
        """The same angle in every round."""
        return Coupling.ramp(check_real("angle", angle, -_MAX_ANGLE, _MAX_ANGLE), 0.0, rounds)

    @staticmethod
    def ramp(start: float, step: float, rounds: int) -> Coupling:
        """φ_k = start + k·step, with k counted from 0."""
        rounds = check_integer("rounds", rounds, 1, MAX_ROUNDS)
        return Coupling(check_real("start", start) + check_real("step", step) * np.arange(rounds))

    @staticmethod
    def until_empty(
        angle: float,
        state: StateLike,
        photons_left: float = 0.05,
        *,
        step: float = 0.0,
        noise: NoiseLike | None = None,
    ) -> Coupling:
        """The fewest partial SWAPs that leave at most `photons_left` of `state` on average.

        Args:
            angle: The first round's angle.
            state: The cavity's initial state.
            photons_left: The default is the paper's "95 % vacuum".
            step: Added to the angle each round, up to a full SWAP.
            noise: Loss helps to empty the cavity; heating and reset errors refill it.
        """
        angle = check_real("angle", angle, 0, FULL_SWAP)
        target = check_positive("photons_left", photons_left)
        angles = np.minimum(angle + check_real("step", step, 0) * np.arange(MAX_ROUNDS), FULL_SWAP)
        state = as_state(state)
        levels = min(state.cutoff + 16, MAX_CUTOFF)
        schedule = (Round(PartialSwap(float(phi)), None) for phi in angles)
        evolution = average_evolution(schedule, state.density_matrix(levels), as_noise(noise))
        photons = np.inf
        for rounds, (_, populations) in enumerate(evolution, start=1):
            previous, photons = photons, float(populations @ np.arange(levels))
            if photons <= target:
                return Coupling(angles[:rounds])
            if abs(previous - photons) < 1e-13 and not step:
                break
        raise ValueError(
            f"photons_left={target:g} is not reached within {MAX_ROUNDS:,} rounds: {photons:.3g} "
            "photons stay. Raise photons_left above what the noise puts in, or change the angle"
        )

    @property
    def angles(self) -> np.ndarray:
        """A read-only array of shape (rounds,)."""
        return self._angles

    @property
    def rounds(self) -> int:
        return len(self._angles)

    def __len__(self) -> int:
        return self.rounds

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coupling) and np.array_equal(self._angles, other._angles)

    def __hash__(self) -> int:
        return hash(self._angles.tobytes())

    def __repr__(self) -> str:
        first, steps = self._angles[0], np.diff(self._angles)
        if not steps.any():
            return f"Coupling.constant({first:.6g}, {self.rounds})"
        if np.ptp(steps) < 1e-12:
            return f"Coupling.ramp({first:.6g}, {steps[0]:.6g}, {self.rounds})"
        return f"<Coupling: {self.rounds} angles from {first:.4g} to {self._angles[-1]:.4g}>"
