"""Homodyne, heterodyne and photon counting: which basis the qubit is read in, round by round."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from .checks import check_choice, check_integer, check_real, shown
from .couplings import Coupling
from .interactions import INTERACTIONS, MAX_TROTTER_STEPS, Round

RECORD_REGISTER = "record"
"""The classical register that a protocol's rounds write."""


@dataclass(frozen=True)
class Protocol(ABC):
    """What `Homodyne`, `Heterodyne` and `PhotonCounting` share.

    Attributes:
        coupling: The angle of each round.
        interaction: "partial_swap", the exact gate; "conditional_displacement", its second-order
            Trotter sequence; or "sideband", the partial SWAP through a transmon's f level.
        trotter_steps: How many steps the Trotter sequence takes in a round.
    """

    kind: ClassVar[str]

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
    def rounds(self) -> int:
        return self.coupling.rounds

    @abstractmethod
    def _quadrature(self, index: int) -> float | None:
        """The quadrature that round `index` reads, or `None` for the qubit's energy."""


@dataclass(frozen=True)
class Homodyne(Protocol):
    """Measure x_θ = x cos θ + p sin θ. Bit 0 points along +x_θ."""

    kind = "homodyne"

    theta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "theta", check_real("theta", self.theta))

    def _quadrature(self, index: int) -> float:
        return self.theta


@dataclass(frozen=True)
class Heterodyne(Protocol):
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
class PhotonCounting(Protocol):
    """Count the rounds that find the qubit excited. Bit 1 is a photon."""

    kind = "photon_counting"

    def _quadrature(self, index: int) -> None:
        return None


PROTOCOLS = {kind.kind: kind for kind in (Homodyne, Heterodyne, PhotonCounting)}


def schedule(protocol: Protocol) -> list[Round]:
    return [
        Round(protocol.interaction, angle, protocol._quadrature(k), protocol.trotter_steps)
        for k, angle in enumerate(protocol.coupling.angles.tolist())
    ]


def check_protocol(protocol: Any) -> Protocol:
    if not isinstance(protocol, Protocol):
        raise TypeError(
            f"protocol must be a Homodyne, Heterodyne or PhotonCounting, got {shown(protocol)}"
        )
    return protocol


def listed_protocols(given: Any) -> list[Protocol]:
    single = not isinstance(given, Iterable) or isinstance(given, str)
    if not (protocols := [check_protocol(each) for each in ([given] if single else given)]):
        raise ValueError("protocol must not be an empty list")
    return protocols
