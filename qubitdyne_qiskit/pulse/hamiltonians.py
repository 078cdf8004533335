"""The one description of a pulse that calibration and both solvers read.

Operators act on transmon ⊗ cavity, at index level · cutoff + n. Energies are in radians a second.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

TWO_PI = 2 * np.pi
Envelope = Callable[[Any], Any]
"""A complex function of the time since the pulse began, for one time or an array of them."""


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H(t) = diag(energies) + Σ [envelope(t)·operator + its adjoint]."""

    energies: np.ndarray
    terms: list[tuple[np.ndarray, Envelope]]

    def at(self, times: np.ndarray) -> np.ndarray:
        drive = sum(envelope(times)[:, None, None] * operator for operator, envelope in self.terms)
        return np.diag(self.energies.ravel()) + drive + np.conj(drive).swapaxes(1, 2)


class Pulse(ABC):
    """A smooth stretch of control. Pulses are frozen values, so that equal ones are solved once."""

    name: str
    duration: float

    @abstractmethod
    def hamiltonian(self, cutoff: int) -> Hamiltonian: ...

    @abstractmethod
    def waveforms(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """What each control line plays, in hertz."""

    def displacement(self, time: Any) -> Any:
        """The classical cavity amplitude that the Hamiltonian's frame follows."""
        return 0.0


@dataclass(frozen=True)
class FrameChange:
    """A shift in the phases of later pulses, which takes no time.

    It is the same as multiplying the state by exp(i·cavity·n), and by exp(i·qubit) outside g.
    """

    cavity: float = 0.0
    qubit: float = 0.0

    def diagonal(self, levels: int, cutoff: int) -> np.ndarray:
        phases = self.qubit * (np.arange(levels) > 0)[:, None] + self.cavity * np.arange(cutoff)
        return np.exp(1j * phases).ravel()


Step = Pulse | FrameChange


def transition(levels: int, to: int, source: int, on_cavity: np.ndarray) -> np.ndarray:
    """|to⟩⟨source| ⊗ `on_cavity`."""
    return np.kron(np.outer(np.eye(levels)[to], np.eye(levels)[source]), on_cavity)


def raised_cosine(fraction: Any) -> Any:
    """A window on [0, 1] whose mean is 1."""
    return 2 * np.sin(np.pi * fraction) ** 2
