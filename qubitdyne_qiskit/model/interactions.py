"""The unitaries that couple qubit and cavity, and the settings of one round.

A joint operator is indexed by qubit · cutoff + n, which is Qiskit's order with the ancilla last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .operators import displacement, qubit_rotation

INTERACTIONS = ("partial_swap", "conditional_displacement", "sideband")
MAX_TROTTER_STEPS = 1000
KICK = "kick"
"""Phase estimation's interaction: the qubit goes to |+⟩ and picks up the phase exp(iεx_θ)."""


@dataclass(frozen=True)
class Round:
    """What is done in one round.

    Attributes:
        interaction: One of `INTERACTIONS`, or `KICK`.
        angle: The coupling φ, or a kick's ε.
        theta: The quadrature that is read, or `None` to read the qubit's energy.
        trotter_steps: Repetitions of the conditional-displacement sequence.
        direction: The quadrature that a kick probes.
    """

    interaction: str
    angle: float
    theta: float | None
    trotter_steps: int = 1
    direction: float = 0.0

    @property
    def conserves_excitations(self) -> bool:
        return self.interaction not in ("conditional_displacement", KICK)

    @property
    def kick(self) -> complex:
        """The β of a kick's conditional displacement."""
        return complex(-1j * self.angle * np.exp(1j * self.direction) / np.sqrt(2))

    def unitary(self, cutoff: int) -> np.ndarray:
        if self.interaction == KICK:
            to_equator = np.kron(qubit_rotation(np.pi / 2, np.pi / 2), np.eye(cutoff))
            return conditional_displacement(self.kick, cutoff) @ to_equator
        if self.conserves_excitations:
            return partial_swap(self.angle, cutoff)
        return trotter_swap(self.angle, cutoff, self.trotter_steps)

    def basis_rotation(self) -> np.ndarray:
        return np.eye(2) if self.theta is None else qubit_rotation(-np.pi / 2, self.theta)


def partial_swap(angle: float, cutoff: int) -> np.ndarray:
    """exp(−iφ(aσ₊ + a†σ₋))."""
    n = np.arange(1, cutoff)
    ground, excited = n, cutoff + n - 1
    unitary = np.eye(2 * cutoff, dtype=complex)
    unitary[ground, ground] = unitary[excited, excited] = np.cos(angle * np.sqrt(n))
    unitary[ground, excited] = unitary[excited, ground] = -1j * np.sin(angle * np.sqrt(n))
    return unitary


def conditional_displacement(beta: complex, cutoff: int) -> np.ndarray:
    """D(β/2) if the qubit is in g, and D(−β/2) if it is in e."""
    forward = displacement(beta / 2, cutoff)
    return block_diag(forward, forward.conj().T)


def trotter_sequence(angle: float, steps: int) -> list[tuple[float, complex]]:
    """The partial SWAP to second order, as conditional displacements in time order.

    One step is exp(−iφxσx/(2√2)) exp(−iφpσy/√2) exp(−iφxσx/(2√2)); the halves of neighbouring
    steps are merged. An entry (axis, β) stands for R(−π/2, axis), CD(β), R(π/2, axis).
    """
    step = angle / steps
    along_x, along_y = np.pi / 2, np.pi
    sequence = [(along_x, -0.5j * step)]
    for remaining in reversed(range(steps)):
        sequence += [(along_y, step + 0j), (along_x, -1j * step if remaining else -0.5j * step)]
    return sequence


def trotter_swap(angle: float, cutoff: int, steps: int) -> np.ndarray:
    step = np.eye(2 * cutoff, dtype=complex)
    for axis, beta in trotter_sequence(angle / steps, 1):
        into_z = np.kron(qubit_rotation(-np.pi / 2, axis), np.eye(cutoff))
        step = into_z.conj().T @ conditional_displacement(beta, cutoff) @ into_z @ step
    return np.linalg.matrix_power(step, steps)


def ancilla_blocks(joint: np.ndarray, cutoff: int) -> np.ndarray:
    """The cavity operators ⟨out|joint|in⟩, indexed [out, in, :, :]."""
    return joint.reshape(len(joint) // cutoff, cutoff, -1, cutoff).transpose(0, 2, 1, 3)
