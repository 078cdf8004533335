"""A designed coupling, and what it is predicted to do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.checks import read_only
from ...protocols.couplings import Coupling

_ERRORS = {"statistics": "KS to the ideal detector", "tomography": "information lost"}


@dataclass(frozen=True)
class Prediction:
    """What a coupling does, from its exact law.

    Attributes:
        rounds: How many there are.
        duration: Of a shot, in seconds.
        efficiency: As in `Preview`.
        max_excitation: The qubit's largest excitation probability.
        error: For the goal "statistics", the KS distance to the ideal detector at the worst angle.
            For "tomography", the share of an ideal detector's Fisher information that is lost.
        state_errors: For "statistics", that distance for other states of the same energy.

    Example:
        >>> designed = qd.design(qd.fock(1), noise=qd.Noise(cavity_t1=50e-6), goal="tomography")
        >>> designed.prediction.rounds == len(designed)
        True
    """

    rounds: int
    duration: float
    efficiency: float
    max_excitation: float
    error: float
    state_errors: Mapping[str, float]


class Filtered(NamedTuple):
    """A design's optimised filter, its figures with that, and the constant's with its own."""

    weights: np.ndarray
    prediction: Prediction
    constant_prediction: Prediction


class Design(Coupling):
    """A `Coupling` from `design`. Printing it sets it beside the best constant one.

    Attributes:
        goal: "statistics" or "tomography".
        prediction: Its figures.
        best_constant: The best constant coupling within the same limits, run until 0.5 % of the
            photons are left.
        constant_prediction: That one's figures.
        weights: For "statistics", an optimised filter to give as `filter=`; otherwise `None`.
        weighted_prediction: The figures with that filter.

    Example:
        >>> designed = qd.design(qd.fock(1), noise=qd.Noise(cavity_t1=50e-6), goal="tomography")
        >>> qd.Homodyne(designed).rounds < designed.best_constant.rounds
        True
    """

    def __init__(
        self,
        angles: np.ndarray,
        goal: str,
        prediction: Prediction,
        constant: Coupling,
        constant_prediction: Prediction,
        filtered: Filtered | None,
    ) -> None:
        super().__init__(angles)
        self.goal = goal
        self.prediction = prediction
        self.best_constant = constant
        self.constant_prediction = constant_prediction
        self.weights = read_only(filtered.weights) if filtered else None
        self.weighted_prediction = filtered.prediction if filtered else None
        self._weighted_constant = filtered.constant_prediction if filtered else None

    def __repr__(self) -> str:
        columns = {"best constant": self.constant_prediction, "designed": self.prediction}
        if self.weighted_prediction and self._weighted_constant:
            columns["constant+filter"] = self._weighted_constant
            columns["designed+filter"] = self.weighted_prediction
        spans = 2 * [
            f"{self.best_constant.angles[0]:.3f}",
            f"{self.angles.min():.3f} to {self.angles.max():.3f}",
        ]
        figures = list(columns.values())
        rows = {
            f"Design for {self.goal}": list(columns),
            "angles": spans[: len(columns)],
            "rounds": [str(each.rounds) for each in figures],
            "duration, µs": [f"{each.duration * 1e6:.4g}" for each in figures],
            "efficiency": [f"{each.efficiency:.3f}" for each in figures],
            "largest excitation": [f"{each.max_excitation:.3f}" for each in figures],
            _ERRORS[self.goal]: [f"{each.error:.3f}" for each in figures],
        }
        for name in self.prediction.state_errors:
            rows[f"  for {name}"] = [f"{each.state_errors[name]:.3f}" for each in figures]
        return "\n".join(
            f"{name:26}" + "".join(f"{cell:>17}" for cell in row) for name, row in rows.items()
        )
