"""The ways to measure a cavity: what is done, and which basis is read, in each round."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from ..model.checks import check_choice, check_integer, check_positive, check_real, shown
from ..model.interactions import INTERACTIONS, KICK, MAX_TROTTER_STEPS, Round
from ..model.states import as_state
from . import phase_rules as estimation
from .couplings import Coupling

RECORD_REGISTER = "record"
"""The classical register that a protocol's rounds write."""


class Protocol(ABC):
    """A way to measure the cavity, in `rounds` measurements of the qubit."""

    kind: ClassVar[str]
    rounds: int

    @abstractmethod
    def _schedule(self) -> list[Round]: ...


@dataclass(frozen=True)
class SwapProtocol(Protocol):
    """What `Homodyne`, `Heterodyne` and `PhotonCounting` share.

    Attributes:
        coupling: The angle of each round.
        interaction: "partial_swap", the exact gate; "conditional_displacement", its second-order
            Trotter sequence; or "sideband", the partial SWAP through a transmon's f level.
        trotter_steps: How many steps the Trotter sequence takes in a round.
    """

    coupling: Coupling
    _: KW_ONLY
    interaction: str = "partial_swap"
    trotter_steps: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.coupling, Coupling):
            raise TypeError(
                "coupling must be a Coupling, such as Coupling.constant(0.157, 200), "
                f"got {shown(self.coupling)}"
            )
        interaction = check_choice("interaction", self.interaction, INTERACTIONS)
        steps = check_integer("trotter_steps", self.trotter_steps, 1, MAX_TROTTER_STEPS)
        if steps != 1 and interaction != "conditional_displacement":
            raise ValueError('trotter_steps needs interaction="conditional_displacement"')
        object.__setattr__(self, "interaction", interaction)
        object.__setattr__(self, "trotter_steps", steps)

    @property
    def rounds(self) -> int:  # type: ignore[override]
        return self.coupling.rounds

    def _schedule(self) -> list[Round]:
        return [
            Round(self.interaction, angle, self._quadrature(k), self.trotter_steps)
            for k, angle in enumerate(self.coupling.angles.tolist())
        ]

    @abstractmethod
    def _quadrature(self, index: int) -> float | None:
        """The quadrature that round `index` reads, or `None` for the qubit's energy."""


@dataclass(frozen=True)
class Homodyne(SwapProtocol):
    """Measure x_θ = x cos θ + p sin θ. Bit 0 points along +x_θ."""

    kind = "homodyne"

    theta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "theta", check_real("theta", self.theta))

    def _quadrature(self, index: int) -> float:
        return self.theta


@dataclass(frozen=True)
class Heterodyne(SwapProtocol):
    """Measure x_θ in even rounds and x_{θ+π/2} in odd ones; at θ = 0, J ≈ x + ip."""

    kind = "heterodyne"

    theta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "theta", check_real("theta", self.theta))
        if self.rounds < 2:
            raise ValueError("coupling must have at least 2 rounds for heterodyne, got 1")

    def _quadrature(self, index: int) -> float:
        return self.theta + index % 2 * np.pi / 2


@dataclass(frozen=True)
class PhotonCounting(SwapProtocol):
    """Count the rounds that find the qubit excited. Bit 1 is a photon."""

    kind = "photon_counting"

    def _quadrature(self, index: int) -> None:
        return None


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
    """

    kind = "phase_estimation"

    epsilon: float
    rounds: int
    theta: float = 0.0
    strategy: str = "nonadaptive"

    def __post_init__(self) -> None:
        strategy = estimation.check_strategy(self.strategy)
        rounds = check_integer(
            f"rounds, when {strategy},", self.rounds, *estimation.ROUND_LIMITS[strategy]
        )
        object.__setattr__(self, "strategy", strategy)
        object.__setattr__(self, "rounds", rounds)
        object.__setattr__(self, "epsilon", check_positive("epsilon", self.epsilon))
        object.__setattr__(self, "theta", check_real("theta", self.theta))

    @staticmethod
    def suggest_epsilon(state: Any) -> float:
        """An ε at which the state fills four fifths of the range ±π/ε, along its widest axis."""
        return estimation.suggest_epsilon(as_state(state))

    def error_bound(self, delta: float) -> float:
        """An upper bound on the chance that a shot misses x_θ by `delta` or more, without noise.

        The miss is counted modulo 2π/ε. There is no bound for the adaptive strategy.
        """
        return estimation.error_bound(
            self.strategy, self.rounds, self.epsilon * check_positive("delta", delta)
        )

    @property
    def _strengths(self) -> np.ndarray:
        doubled = np.arange(self.rounds)[::-1] * (self.strategy == "iterative")
        return self.epsilon * 2.0**doubled

    def _schedule(self) -> list[Round]:
        """The rounds, less the phases that are fed forward."""
        quarter_turns = np.arange(self.rounds) % 2 * (self.strategy == "nonadaptive")
        return [
            Round(KICK, strength, np.pi / 2 * (1 + turn), direction=self.theta)
            for strength, turn in zip(self._strengths.tolist(), quarter_turns.tolist(), strict=True)
        ]


PROTOCOLS: dict[str, Any] = {
    kind.kind: kind for kind in (Homodyne, Heterodyne, PhotonCounting, PhaseEstimation)
}


def schedule(protocol: Protocol) -> list[Round]:
    return protocol._schedule()


def check_swaps(protocol: Any, what: str) -> SwapProtocol:
    """The protocol, unless it is a phase estimation, which has no `what`."""
    if not isinstance(checked := check_protocol(protocol), SwapProtocol):
        raise ValueError(f"phase estimation has no {what}")
    return checked


def check_protocol(protocol: Any) -> Protocol:
    if not isinstance(protocol, Protocol):
        raise TypeError(
            "protocol must be a Homodyne, Heterodyne, PhotonCounting or PhaseEstimation, "
            f"got {shown(protocol)}"
        )
    return protocol


def listed_protocols(given: Any) -> list[Protocol]:
    single = not isinstance(given, Iterable) or isinstance(given, str)
    if not (protocols := [check_protocol(each) for each in ([given] if single else given)]):
        raise ValueError("protocol must not be an empty list")
    return protocols
