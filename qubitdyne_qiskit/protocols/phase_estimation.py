"""Homodyne by phase estimation, with conditional displacements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from ..model.checks import check_choice, check_integer, check_positive
from ..model.interactions import RESETS, Kick, Round
from ..model.noise import rate
from ..model.round_models import NoExactLaw, Noise, RoundModel
from ..model.states import State, StateLike, as_state
from ..model.units import check_phase
from . import kicked_cavity, phase_rules
from .histories import MAX_LISTED_HISTORY
from .interface import Protocol, Shortcut
from .phase_law import QuadratureGrid, obstacle
from .weights import excited_at_start, qubit_contrast

_BAD_WRAPPED_WEIGHT = 1e-3


@dataclass(frozen=True)
class PhaseEstimation(Protocol):
    """Measure x_θ modulo 2π/ε, as the phase of exp(iεx_θ), with conditional displacements.

    A round with phase ϕ finds bit 0 with probability cos²((εx_θ + ϕ)/2). The cavity is not emptied:
    each round adds ε²/8 photons.

    Attributes:
        epsilon: The state must lie within ±π/ε; see `suggest_epsilon`.
        rounds: How many times the qubit is measured.
        theta: The quadrature's angle.
        strategy: "nonadaptive" reads cos εx and sin εx in turn. "iterative" reads one binary digit
            a round, the last first, with 2^(rounds − 1)·ε in the first round and ε in the last.
            "adaptive" chooses each ϕ from the bits so far.
        reset: "unconditional", or "feedback" for a π pulse after a recorded 1.

    Example:
        >>> protocol = qd.PhaseEstimation(epsilon=0.5, rounds=6, strategy="iterative")
        >>> round(qd.distribution(protocol, qd.coherent(1)).mean(), 1)  # x = √2
        1.4
    """

    kind = "phase_estimation"
    survives_truncation = True
    remedy_for_heating = "use fewer rounds or a smaller epsilon"

    epsilon: float
    rounds: int
    theta: float = 0.0
    strategy: str = "nonadaptive"
    _: KW_ONLY
    reset: str = "unconditional"

    def __post_init__(self) -> None:
        strategy = phase_rules.check_strategy(self.strategy)
        limits = phase_rules.ROUND_LIMITS[strategy]
        rounds = check_integer(f"rounds, when {strategy},", self.rounds, *limits)
        object.__setattr__(self, "strategy", strategy)
        object.__setattr__(self, "rounds", rounds)
        object.__setattr__(self, "epsilon", check_positive("epsilon", self.epsilon))
        object.__setattr__(self, "theta", check_phase("theta", self.theta))
        object.__setattr__(self, "reset", check_choice("reset", self.reset, RESETS))

    @staticmethod
    def suggest_epsilon(state: StateLike) -> float:
        """An ε at which the state fills four fifths of the range ±π/ε, along its widest axis.

        Example:
            >>> qd.PhaseEstimation.suggest_epsilon(qd.cat(2))
            0.459
        """
        return phase_rules.suggest_epsilon(as_state(state))

    def error_bound(self, delta: float) -> float:
        """An upper bound on the chance that a shot misses x_θ by `delta` or more, without noise.

        The miss is counted modulo 2π/ε. There is no bound for the adaptive strategy.

        Example:
            >>> round(qd.PhaseEstimation(0.5, 8, strategy="iterative").error_bound(0.5), 3)
            0.054
        """
        miss = self.epsilon * check_positive("delta", delta)
        return phase_rules.error_bound(self.strategy, self.rounds, miss)

    @property
    def _strengths(self) -> np.ndarray:
        return phase_rules.strengths(self.strategy, self.epsilon, self.rounds)

    def settings(self) -> list[Round] | None:
        return self.outline() if self.strategy == "nonadaptive" else None

    def outline(self) -> list[Round]:
        """The rounds, less the phases that are fed forward."""
        quarter_turns = np.arange(self.rounds) % 2 * (self.strategy == "nonadaptive")
        return [
            Round(Kick(strength, self.theta), np.pi / 2 * (1 + turn), reset=self.reset)
            for strength, turn in zip(self._strengths.tolist(), quarter_turns.tolist(), strict=True)
        ]

    def setting(self, bits: Sequence[int]) -> Round:
        return self.settings_after(np.array([bits], int))[0]

    def settings_after(self, histories: np.ndarray) -> list[Round]:
        plain = self.outline()[histories.shape[1]]
        if self.strategy == "nonadaptive":
            return [plain] * len(histories)
        phases = phase_rules.next_phases(self.strategy, histories)
        return [replace(plain, phase=phase) for phase in phases.tolist()]

    @property
    def feedback(self) -> str:
        return {"iterative": "additive", "adaptive": "posterior"}.get(self.strategy, "tree")

    def values(self, bits: np.ndarray) -> np.ndarray:
        return phase_rules.estimate_phases(self.strategy, bits) / self.epsilon

    @property
    def resolution(self) -> float:
        step = 2 * np.pi / 2**self.rounds if self.strategy == "iterative" else 8 / self.rounds
        return step / self.epsilon

    def shortcut(self, model: RoundModel) -> Shortcut | None:
        noise = model.gate_level(self.outline())
        if noise is not model:
            raise NoExactLaw("phase estimation has no exact law at pulse level")
        reason = obstacle(self.strategy, self.rounds, noise)
        if reason and self.rounds > MAX_LISTED_HISTORY:
            raise NoExactLaw(reason)
        if reason:
            return None
        return QuadratureGrid(
            self.strategy, self.epsilon, self.rounds, self.theta, self.reset, noise
        )

    def at_zero_phase(self) -> Self:
        return replace(self, theta=0.0)

    def photon_flow(self, state: State, noise: Noise, cutoff: int) -> tuple[np.ndarray, np.ndarray]:
        kept = np.exp(-noise.round_time * rate(noise.cavity_t1))
        photons = [state.mean_photons]
        for strength in self._played_strengths(noise):
            pumped = photons[-1] + strength**2 / 8
            photons.append(kept * pumped + (1 - kept) * noise.thermal_photons)
        return np.full(self.rounds, 0.5), np.array(photons)

    def weight_beyond(self, state: State, noise: Noise) -> np.ndarray:
        return kicked_cavity.final_tail(self._played_strengths(noise), self.theta, state, noise)

    def moments(self, state: State, noise: Noise, cutoff: int) -> np.ndarray:
        """An estimate: x_θ as the noise moves it during the run, and the scatter of the digits."""
        strengths = self._played_strengths(noise)
        mean, variance = kicked_cavity.mean_quadrature(strengths, self.theta, state, noise, cutoff)
        gain = 1 + noise.coupling_error
        contrast = qubit_contrast(noise) * (1 - 2 * excited_at_start(noise, self.reset))
        scatter = phase_rules.rough_variance(self.strategy, self.rounds, contrast) / self.epsilon**2
        return np.array([[gain * mean, gain**2 * variance + scatter]])

    def doubts(self, state: State, excitation: np.ndarray, photons: np.ndarray) -> list[str]:
        reach = np.pi / self.epsilon
        wrapped = np.interp(reach, *phase_rules.weight_outside(state, self.theta))
        if wrapped <= _BAD_WRAPPED_WEIGHT:
            return []
        return [
            f"{wrapped:.2g} of the state lies beyond ±pi/epsilon = ±{reach:.3g} and will wrap "
            f"around (use epsilon {self.suggest_epsilon(state):g})"
        ]

    @property
    def name(self) -> str:
        return f"{self.strategy} phase estimation"

    def _played_strengths(self, noise: Noise) -> np.ndarray:
        return self._strengths * (1 + noise.coupling_error)
