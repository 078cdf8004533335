"""The unitaries that couple qubit and cavity, and the setting of one round.

A joint operator is indexed by qubit · cutoff + n, which is Qiskit's order with the ancilla last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np

from .checks import check_choice, check_complex, check_real, shown
from .operators import displacement, qubit_rotation
from .parameters import check_angle

MAX_TROTTER_STEPS = 1000
MAX_DISPLACEMENT = 20  # its 400 photons nearly fill the largest cutoff
RESETS = ("unconditional", "feedback")
EQUATOR = np.pi / 2
"""The tilt of homodyne detection."""
BASIS_ROTATION = -EQUATOR
"""R(−π/2, θ) makes bit 0 point along +x_θ."""


@dataclass(frozen=True)
class Interaction(ABC):
    """A unitary on the qubit and the cavity, of strength `angle`. A subclass gives its `matrix`.

    Attributes:
        angle: Its strength; `Noise.coupling_error` scales this. It may be text, as "0.05pi".
        steps: How many equal pieces a machine plays it in.

    Example:
        >>> class Dispersive(qd.Interaction):  # exp(−i·angle·n|e⟩⟨e|)
        ...     name = "dispersive"
        ...     def matrix(self, cutoff):
        ...         n = np.arange(cutoff)
        ...         return np.diag(np.exp(-1j * self.angle * np.append(0 * n, n)))
        >>> Dispersive(np.pi).matrix(2).diagonal().real
        array([ 1.,  1.,  1., -1.])
    """

    name: ClassVar[str]
    conserves_excitations: ClassVar[bool] = False
    """Whether it keeps n + |e⟩⟨e|, so that it needs no levels above the state's."""
    starts_on_equator: ClassVar[bool] = False
    """Whether R(π/2, π/2) first takes the qubit from g to |+⟩."""

    angle: float
    _: KW_ONLY
    steps: int = 1

    def __post_init__(self) -> None:
        _read_angles(self, "angle")

    @abstractmethod
    def matrix(self, cutoff: int) -> np.ndarray:
        """The unitary, shape (2·cutoff, 2·cutoff), indexed by qubit·cutoff + n.

        Example:
            >>> abs(qd.PartialSwap(np.pi / 2).matrix(2)[:, 1]).round()  # |g, 1⟩ goes to |e, 0⟩
            array([0., 0., 1., 0.])
        """

    def swap_probabilities(self, cutoff: int) -> np.ndarray:
        """|⟨e, n − 1|U|g, n⟩|² for n from 1 to cutoff − 1."""
        n = np.arange(1, cutoff)
        return abs(self.matrix(cutoff)[cutoff + n - 1, n]) ** 2

    def miscalibrated(self, scale: float, offset: float) -> tuple[Interaction, float]:
        """What is played if the angle is off by a factor and the quadrature by an offset.

        R(−π/2, θ + δ) measures as RZ(−δ) and then R(−π/2, θ) do.

        Returns:
            The interaction, and the angle of an RZ on the qubit that follows it.
        """
        return replace(self, angle=scale * self.angle), -offset

    def with_asymmetry(self, asymmetry: float) -> Interaction:
        """What is played under this `Noise.trotter_asymmetry`, which only Trotter steps feel."""
        return self


@dataclass(frozen=True)
class PartialSwap(Interaction):
    """exp(−iφ(aσ₊ + a†σ₋)), with φ = `angle` and σ₊ = |e⟩⟨g|.

    It is Eq. (1) of Strandberg et al., arXiv:2312.14720, which the package calls "the paper".

    Example:
        >>> swap = qd.PartialSwap(np.pi / 2).matrix(cutoff=2)
        >>> complex(swap[2, 1])  # ⟨e, 0| U |g, 1⟩
        -1j
    """

    name = "partial_swap"
    conserves_excitations = True

    def matrix(self, cutoff: int) -> np.ndarray:
        return partial_swap(self.angle, cutoff)

    def swap_probabilities(self, cutoff: int) -> np.ndarray:
        return np.sin(self.angle * np.sqrt(np.arange(1, cutoff))) ** 2


@dataclass(frozen=True)
class Sideband(PartialSwap):
    """The partial SWAP by way of a transmon's f level; its pulses and its faults differ."""

    name = "sideband"


@dataclass(frozen=True)
class TrotterSwap(Interaction):
    """The partial SWAP to second order, from `steps` times three conditional displacements."""

    name = "conditional_displacement"

    def matrix(self, cutoff: int) -> np.ndarray:
        return trotter_swap(self.angle, cutoff, self.steps)

    def with_asymmetry(self, asymmetry: float) -> Interaction:
        if not asymmetry:
            return self
        gain = 1 + asymmetry * (self.angle / self.steps) ** 2
        return _AsymmetricTrotterSwap(self.angle, gain, steps=self.steps)


@dataclass(frozen=True)
class _AsymmetricTrotterSwap(Interaction):
    """Trotter steps whose displacements along x are larger by the factor `gain`."""

    name = "asymmetric_trotter_swap"

    gain: float = 1.0

    def matrix(self, cutoff: int) -> np.ndarray:
        return _trotter_product(self.angle, cutoff, self.steps, self.gain).copy()


@dataclass(frozen=True)
class Kick(Interaction):
    """Phase estimation's: e gains the phase exp(iεx_θ) over g; ε = `angle` and θ = `direction`."""

    name = "kick"
    starts_on_equator = True

    direction: float = 0.0

    @property
    def beta(self) -> complex:
        """That of its conditional displacement."""
        return complex(-1j * self.angle * np.exp(1j * self.direction) / np.sqrt(2))

    def matrix(self, cutoff: int) -> np.ndarray:
        return conditional_displacement(self.beta, cutoff)

    def miscalibrated(self, scale: float, offset: float) -> tuple[Interaction, float]:
        return Kick(scale * self.angle, self.direction + offset), 0.0


INTERACTIONS: dict[str, type[Interaction]] = {
    kind.name: kind for kind in (PartialSwap, TrotterSwap, Sideband)
}
"""Those that homodyne, heterodyne and photon counting can name."""


@dataclass(frozen=True)
class Round:
    """The setting of one round: D(β), interact, RZ(`phase`), R(−t, θ), measure, reset.

    With a partial SWAP from g, C = cos(φ√n) and S = Σ sin(φ√n)|n − 1⟩⟨n|, the bits 0 and 1 have

        K₀ = (cos(t/2) C + sin(t/2) e^{−iθ} S) D(β),
        K₁ = (sin(t/2) C − cos(t/2) e^{−iθ} S) D(β).

    An angle may be given as text, such as "90deg".

    Attributes:
        interaction: What couples the qubit to the cavity.
        theta: The quadrature that a partial SWAP then reads, or `None` to read the qubit's energy.
        phase: A phase that is fed forward to the qubit, or `None` for no such gate.
        reset: "unconditional", or "feedback" for a π pulse after a recorded 1.
        tilt: t, the angle from the qubit's energy to the axis that is read: π/2 for homodyne, and
            0 for counting.
        displacement: β, by which the cavity is displaced first.

    Example:
        >>> qd.Round(qd.PartialSwap(0.1), theta=0.0) == qd.Homodyne(qd.Coupling([0.1])).setting([])
        True
        >>> qd.Round(qd.PartialSwap(0.9), 0.3, tilt=1.1, displacement=0.4 - 0.2j).displacement
        (0.4-0.2j)
    """

    interaction: Interaction
    theta: float | None
    _: KW_ONLY
    phase: float | None = None
    reset: str = "unconditional"
    tilt: float = EQUATOR
    displacement: complex = 0j

    def __post_init__(self) -> None:
        if not isinstance(self.interaction, Interaction):
            raise TypeError(
                "interaction must be an Interaction, such as PartialSwap(0.1), "
                f"got {shown(self.interaction)}"
            )
        _read_angles(self, "theta", "phase", "tilt")
        if self.reset not in RESETS:
            object.__setattr__(self, "reset", check_choice("reset", self.reset, RESETS))
        if self.tilt is not EQUATOR:  # long protocols make many plain rounds
            object.__setattr__(self, "tilt", check_real("tilt", self.tilt, -2 * np.pi, 2 * np.pi))
            if self.theta is None and self.tilt != EQUATOR:
                raise ValueError("tilt needs a theta: with theta=None the qubit is not rotated")
        if self.displacement != 0:
            beta = check_complex("displacement", self.displacement)
            if abs(beta) > MAX_DISPLACEMENT:
                raise ValueError(
                    f"displacement must be at most {MAX_DISPLACEMENT} in size, got {shown(beta)}"
                )
            object.__setattr__(self, "displacement", beta)


def _read_angles(frozen: object, *fields: str) -> None:
    """Replace text by radians. Numbers pass unchecked, since long protocols make many rounds."""
    for name in fields:
        if isinstance(given := getattr(frozen, name), str):
            object.__setattr__(frozen, name, check_angle(name, given))


def conserve_excitations(settings: Iterable[Round]) -> bool:
    """Whether the rounds need no levels above the state's, if the qubit starts each in g."""
    return all(
        each.interaction.conserves_excitations and not each.displacement for each in settings
    )


def are_aimed(settings: Iterable[Round]) -> bool:
    """Whether any of the rounds has a displacement, or a tilt of its own."""
    return any(each.displacement or each.tilt != EQUATOR for each in settings)


def joint_unitary(interaction: Interaction, cutoff: int) -> np.ndarray:
    """The interaction's matrix, after the rotation that it starts with, if any."""
    unitary = interaction.matrix(cutoff)
    if interaction.starts_on_equator:
        return unitary @ np.kron(qubit_rotation(np.pi / 2, np.pi / 2), np.eye(cutoff))
    return unitary


def partial_swap(angle: float, cutoff: int) -> np.ndarray:
    """exp(−iφ(aσ₊ + a†σ₋))."""
    n = np.arange(1, cutoff)
    ground = n  # |g, n⟩
    excited = cutoff + n - 1  # |e, n − 1⟩
    unitary = np.eye(2 * cutoff, dtype=complex)
    unitary[ground, ground] = unitary[excited, excited] = np.cos(angle * np.sqrt(n))
    unitary[ground, excited] = unitary[excited, ground] = -1j * np.sin(angle * np.sqrt(n))
    return unitary


def conditional_displacement(beta: complex, cutoff: int) -> np.ndarray:
    """D(β/2) if the qubit is in g, and D(−β/2) if it is in e.

    Eickbusch et al., Nat. Phys. 18, 1464 (2022), play it with an echo, which also flips the qubit.
    """
    forward = displacement(beta / 2, cutoff)
    nothing = np.zeros_like(forward)
    return np.block([[forward, nothing], [nothing, forward.conj().T]])


def trotter_sequence(angle: float, steps: int) -> list[tuple[float, complex]]:
    """The partial SWAP to second order, as conditional displacements in time order.

    One step is exp(−iφxσx/(2√2)) exp(−iφpσy/√2) exp(−iφxσx/(2√2)); the halves of neighbouring
    steps are merged. An entry (axis, β) stands for R(−π/2, axis), CD(β), R(π/2, axis).

    This is the second-order Suzuki–Trotter formula of the supplement of arXiv:2312.14720. Its
    printed exponents are twice these, which follow from aσ₊ + a†σ₋ = (xσx + pσy)/√2.
    """
    step = angle / steps
    along_x = np.pi / 2
    along_y = np.pi
    sequence = [(along_x, -0.5j * step)]
    for remaining in reversed(range(steps)):
        sequence += [(along_y, step + 0j), (along_x, -1j * step if remaining else -0.5j * step)]
    return sequence


def trotter_swap(angle: float, cutoff: int, steps: int) -> np.ndarray:
    """The matrix of `trotter_sequence`."""
    return _trotter_product(angle, cutoff, steps).copy()


@lru_cache(maxsize=1)  # a round asks for it twice
def _trotter_product(angle: float, cutoff: int, steps: int, gain_of_x: float = 1.0) -> np.ndarray:
    step = np.eye(2 * cutoff, dtype=complex)
    gains = gain_of_x, 1, gain_of_x
    for gain, (axis, beta) in zip(gains, trotter_sequence(angle / steps, 1), strict=True):
        into_z = np.kron(qubit_rotation(-np.pi / 2, axis), np.eye(cutoff))
        step = into_z.conj().T @ conditional_displacement(gain * beta, cutoff) @ into_z @ step
    return np.linalg.matrix_power(step, steps)


def ancilla_blocks(joint: np.ndarray, cutoff: int) -> np.ndarray:
    """The cavity operators ⟨out|joint|in⟩, indexed [out, in, :, :]."""
    return joint.reshape(len(joint) // cutoff, cutoff, -1, cutoff).transpose(0, 2, 1, 3)
