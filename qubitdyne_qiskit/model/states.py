"""A cavity's state: the class, the standard states, and other libraries' objects read as one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._support.console import printable
from .._support.messages import about
from .checks import (
    MAX_CUTOFF,
    check_array,
    check_complex,
    check_integer,
    check_real,
    read_only,
    shown,
)
from .operators import hermite_functions
from .parameters import check_phase, check_squeezing, is_in_decibels, plain_signs

NEGLIGIBLE_WEIGHT = 1e-4
"""A cutoff is large enough when it loses less of the state than this."""

MAX_LEVELS = 4 * MAX_CUTOFF
_LEVELS = 2 * MAX_CUTOFF  # that the standard states are computed on
_NORM_TOLERANCE = 1e-3
_ROUNDING = 1e-6
_LARGEST_REPAIR = 0.05
_LOGICAL = {"0": (1, 0), "1": (0, 1), "+": (1, 1), "-": (1, -1), "+i": (1, 1j), "-i": (1, -1j)}
_OR_REPAIR = "; if that is only rounding, as_state(state, repair=True) takes the nearest valid one"


def weight_beyond(populations: np.ndarray) -> np.ndarray:
    """Entry c is the weight on levels c and above; the last entry is 0."""
    return np.append(np.cumsum(populations[::-1])[::-1], 0.0)


def smallest_cutoff(tail: np.ndarray) -> int:
    return max(2, int(np.argmax(tail < NEGLIGIBLE_WEIGHT)))


def filled_levels(populations: np.ndarray, share: float) -> int:
    """How many of the lowest levels hold this share of the weight."""
    return int(np.searchsorted(np.cumsum(populations), share)) + 1


def mean_amplitude(state: State) -> complex:
    """⟨a⟩."""
    factor = state.factor
    roots = np.sqrt(np.arange(1, len(factor)))
    return complex(np.vdot(factor[:-1], roots[:, None] * factor[1:]))


def quadrature_density(state: State, theta: float, x: np.ndarray) -> np.ndarray:
    """⟨x_θ|ρ|x_θ⟩ at the points `x`."""
    turned = np.exp(-1j * theta * np.arange(len(state.factor)))[:, None] * state.factor
    return (abs(turned.T @ hermite_functions(len(turned), x)) ** 2).sum(axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A state of one cavity, ρ = F F†, kept beyond any cutoff that a run will use.

    Make one with `fock`, `coherent`, `cat` and the like, or with `as_state`.

    Attributes:
        factor: F in the Fock basis, shape (levels, rank). A pure state has one column.
        label: How the state is named in summaries and figures.

    Example:
        >>> state = qd.cat(2)
        >>> state.is_pure, state.cutoff, round(state.mean_photons, 3)
        (True, 15, 3.997)
    """

    factor: np.ndarray
    label: str

    def __post_init__(self) -> None:
        factor = check_array("state", self.factor, complex)
        if factor.ndim != 2 or not factor.any():
            raise ValueError(about("state", "must be a non-zero matrix of shape (levels, rank)"))
        norm = np.linalg.norm(factor / abs(factor).max()) * abs(factor).max()
        if abs(norm - 1) > 1e-14:
            factor /= norm
        tail = weight_beyond((abs(factor) ** 2).sum(axis=1))
        if smallest_cutoff(tail) > MAX_CUTOFF:
            raise ValueError(
                f"state {self.label} needs more than {MAX_CUTOFF} Fock levels, the largest cutoff; "
                "use a state with fewer photons"
            )
        factor = factor[: np.argmax(tail < 1e-24)]
        object.__setattr__(self, "factor", read_only(factor[:, factor.any(axis=0)]))

    @property
    def is_pure(self) -> bool:
        """Whether its rank is 1."""
        return self.factor.shape[1] == 1

    @property
    def populations(self) -> np.ndarray:
        """The photon-number distribution."""
        return (abs(self.factor) ** 2).sum(axis=1)

    @property
    def mean_photons(self) -> float:
        """⟨a†a⟩."""
        return float(self.populations @ np.arange(len(self.factor)))

    @property
    def cutoff(self) -> int:
        """The smallest cutoff that loses under 1e-4 of the weight."""
        return smallest_cutoff(weight_beyond(self.populations))

    def ket(self, cutoff: int | None = None) -> np.ndarray:
        """The Fock amplitudes of a pure state, shape (cutoff,), renormalised.

        Returns:
            A complex array; the default `cutoff` is the state's own.

        Example:
            >>> qd.fock(1).ket(3).real
            array([0., 1., 0.])
        """
        if not self.is_pure:
            raise ValueError(f"state {self.label} is mixed and has no ket; use density_matrix()")
        return truncated_factor(self, cutoff)[:, 0]

    def density_matrix(self, cutoff: int | None = None) -> np.ndarray:
        """ρ in the Fock basis, shape (cutoff, cutoff), renormalised.

        Returns:
            A complex array; the default `cutoff` is the state's own.

        Example:
            >>> qd.fock(1).density_matrix().real
            array([[0., 0.],
                   [0., 1.]])
        """
        factor = truncated_factor(self, cutoff)
        return factor @ factor.conj().T

    def __eq__(self, other: object) -> bool:
        """Equal density matrices, to rounding, whatever the labels and global phases."""
        if not isinstance(other, State):
            return NotImplemented
        levels = max(len(self.factor), len(other.factor))
        return bool(abs(self.density_matrix(levels) - other.density_matrix(levels)).max() < 1e-10)

    def __hash__(self) -> int:
        # States that are equal to rounding need equal hashes, so it can say next to nothing.
        return hash(int(self.mean_photons + 1 / np.pi))

    def __repr__(self) -> str:
        label = printable(self.label)
        return f"<State {label}: {self.mean_photons:.4g} photons, cutoff {self.cutoff}>"


class _Qobj(Protocol):
    """What we use of QuTiP's class. Naming the class itself would cost its import."""

    def full(self) -> np.ndarray: ...


class _QiskitState(Protocol):
    """What marks a `Statevector` or a `DensityMatrix`."""

    def probabilities(self) -> np.ndarray: ...


StateLike: TypeAlias = (
    State | _Qobj | _QiskitState | np.ndarray | Sequence[complex] | Sequence[Sequence[complex]]
)
"""Whatever `as_state` reads."""


def truncated_factor(state: State, cutoff: int | None = None) -> np.ndarray:
    """F cut or padded to `cutoff` levels and renormalised, shape (cutoff, rank)."""
    levels = state.cutoff if cutoff is None else check_integer("cutoff", cutoff, 1, MAX_LEVELS)
    factor = np.zeros((levels, state.factor.shape[1]), complex)
    factor[: len(state.factor)] = state.factor[:levels]
    if not factor.any():
        raise ValueError(f"cutoff {levels} holds none of {state.label}; use {state.cutoff}")
    return factor[:, factor.any(axis=0)] / np.linalg.norm(factor)


def as_state(state: StateLike, *, repair: bool = False) -> State:
    """Read a `Qobj`, `Statevector`, `DensityMatrix` or array as a cavity state.

    A vector holds Fock amplitudes and a square matrix is a density matrix. The index of a Qiskit
    state is the photon number. The norm must be 1 to within 1e-3.

    Args:
        state: What to read.
        repair: Take the nearest valid state to one that is slightly off, as a matrix copied from
            a paper is: make it Hermitian, drop its negative eigenvalues and normalise it.

    Returns:
        A `State`.

    Example:
        >>> qd.as_state([0, 1j]) == qd.fock(1)
        True
    """
    return check_state(state, repair)


def check_state(state: object, repair: bool = False) -> State:
    """`as_state`, for an argument that may also be meant for several cavities."""
    if isinstance(state, State):
        return state
    return State(factor_of(_to_array(state), repair), "custom")


def factor_of(array: np.ndarray, repair: bool = False) -> np.ndarray:
    """F with ρ = F F†, from a ket or a density matrix."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.size == 0 or array.ndim not in (1, 2) or array.shape[0] != array.shape[-1]:
        raise ValueError(
            about(
                "state",
                "must be a vector of Fock amplitudes or a square density matrix, "
                f"got shape {array.shape}; for a number state or an amplitude use fock() or "
                "coherent()",
            )
        )
    array = _repaired(array) if repair else array
    weight = np.vdot(array, array).real if array.ndim == 1 else np.trace(array).real
    if abs(weight - 1) > _NORM_TOLERANCE:
        measure = "squared norm" if array.ndim == 1 else "trace"
        raise ValueError(
            about("state", f"must have {measure} 1, got {weight:.6g}; normalise it{_OR_REPAIR}")
        )
    return array[:, None] if array.ndim == 1 else _factorise(array)


def _repaired(array: np.ndarray) -> np.ndarray:
    valid = array / (np.linalg.norm(array) or 1)
    if array.ndim == 2:
        weights, vectors = np.linalg.eigh((array + array.conj().T) / 2)
        weights = np.maximum(weights, 0)
        valid = (vectors * weights) @ vectors.conj().T / (weights.sum() or 1)
    if (change := np.linalg.norm(valid - array)) > _LARGEST_REPAIR:
        raise ValueError(
            f"state is {change:.2g} from the nearest valid one, too far to be rounding; check its "
            "layout and its normalisation"
        )
    return valid


def _to_array(state: Any) -> np.ndarray:
    # Recognised by class name, so that neither library is imported for the other's objects.
    kinds = {kind.__name__ for kind in type(state).__mro__}
    if "Qobj" in kinds:
        if not (state.isket or state.isoper) or sum(size > 1 for size in state.dims[0]) > 1:
            raise ValueError(
                about(
                    "state",
                    f"must be a ket or density matrix of one mode, got a {state.type} with dims "
                    f"{state.dims}; use .dag() on a bra, and for several modes .ptrace() or a "
                    "Joint",
                )
            )
        _check_size(state.shape)
        state = state.full()
    elif kinds & {"Statevector", "DensityMatrix"}:
        state = state.data
    elif "JointState" in kinds:
        raise TypeError(
            "state is of several cavities; measure them all with a Joint, or one alone as "
            "state.cavities[k]"
        )
    elif "Reconstruction" in kinds:
        raise TypeError("state is a fit; give its density matrix, fit.rho")
    elif isinstance(state, list | tuple) and any(isinstance(each, State) for each in state):
        raise TypeError(
            "state is a list of states; for several cavities measure it with a Joint, and for "
            "several runs give run a list of (protocol, state) pairs"
        )
    elif not isinstance(state, np.ndarray | list | tuple):
        raise TypeError(
            about(
                "state",
                "must be one of ours, such as cat(2), or a Qobj, Statevector, DensityMatrix "
                f"or array, got {shown(state)}",
            )
        )
    _check_size(getattr(state, "shape", (len(state) if isinstance(state, list | tuple) else 0,)))
    return check_array("state", state, complex)


def _check_size(shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_LEVELS:
        raise ValueError(f"state may have at most {MAX_LEVELS} levels, got shape {shape}")


def _factorise(rho: np.ndarray) -> np.ndarray:
    if abs(rho - rho.conj().T).max() > _ROUNDING:
        raise ValueError(
            about("state", f"must be Hermitian to be a density matrix, and it is not{_OR_REPAIR}")
        )
    weights, vectors = np.linalg.eigh(rho)
    if weights[0] < -_ROUNDING:
        raise ValueError(
            about(
                "state",
                f"must be positive to be a density matrix, but has eigenvalue "
                f"{weights[0]:.3g}{_OR_REPAIR}",
            )
        )
    kept = np.flatnonzero(weights > 1e-13)[::-1]
    return vectors[:, kept] * np.sqrt(weights[kept])


# The standard states, from their closed forms


def fock(n: int) -> State:
    """The number state |n⟩.

    Returns:
        A pure `State`.

    Example:
        >>> qd.fock(2).populations
        array([0., 0., 1.])
    """
    n = check_integer("n", n, 0, MAX_CUTOFF - 1)
    return State(np.eye(n + 1)[:, -1:], _label("fock", n))


def coherent(alpha: complex) -> State:
    """The coherent state |α⟩ = exp(−|α|²/2) Σ αⁿ|n⟩/√n!, centred on x + ip = √2 α.

    Returns:
        A pure `State`.

    Example:
        >>> round(qd.coherent(1 + 1j).mean_photons, 6)
        2.0
    """
    alpha = _check_amplitude(alpha)
    return State(_gaussian_amplitudes(alpha)[:, None], _label("coherent", alpha))


def cat(alpha: complex, phase: float | str = 0.0) -> State:
    """|α⟩ + e^{i·phase}|−α⟩, normalised. Phase 0 is the even cat and π the odd one.

    Returns:
        A pure `State`.

    Example:
        >>> qd.cat(2, phase=np.pi).populations[:4].round(3)
        array([0.   , 0.147, 0.   , 0.391])
    """
    alpha = _check_amplitude(alpha)
    phase = check_phase("phase", phase)
    parity_weights = np.array([np.cos(phase / 2), -1j * np.sin(phase / 2)])
    parity_weights[abs(parity_weights) < 1e-15] = 0
    amplitudes = _gaussian_amplitudes(alpha) * np.resize(parity_weights, _LEVELS)
    if not amplitudes.any():
        raise ValueError("alpha must not be 0 for an odd cat; its limit is fock(1)")
    return State(amplitudes[:, None], _label("cat", alpha, phase=phase))


def squeezed(r: float | str, phase: float | str = 0.0, alpha: complex = 0.0) -> State:
    """D(α) S(ξ)|0⟩ with S(ξ) = exp((ξ* a² − ξ a†²)/2) and ξ = r e^{i·phase}.

    The quadrature at θ = phase/2 has variance e^{−2r}/2. `r` may be text such as "6 dB", which is
    how far that lies below the vacuum's.

    Returns:
        A pure `State`.

    Example:
        >>> round(qd.squeezed(0.5).mean_photons, 4)  # sinh² r
        0.2715
        >>> qd.squeezed("6 dB").label
        'squeezed(0.690776)'
    """
    r = check_real("r", check_squeezing("r", r), -3, 3)
    phase = check_phase("phase", phase)
    alpha = _check_amplitude(alpha)
    amplitudes = _gaussian_amplitudes(alpha, np.tanh(r) * np.exp(1j * phase))
    return State(amplitudes[:, None], _label("squeezed", r, phase=phase, alpha=alpha))


def thermal(mean_photons: float) -> State:
    """The thermal state, with populations proportional to (n̄/(n̄ + 1))ⁿ.

    Returns:
        A mixed `State`.

    Example:
        >>> qd.thermal(1).populations[:3].round(3)
        array([0.5  , 0.25 , 0.125])
    """
    mean = check_real("mean_photons", mean_photons, 0, MAX_CUTOFF)
    populations = (mean / (mean + 1)) ** np.arange(_LEVELS)
    return State(np.diag(np.sqrt(populations[populations > 1e-18])), _label("thermal", mean))


def binomial(logical: int | str | Sequence[complex] = 0, order: int = 1, spacing: int = 1) -> State:
    """A binomial code state, Σ_p √C(order + 1, p) |p (spacing + 1)⟩.

    Even p make logical 0 and odd p logical 1 (Michael et al., Phys. Rev. X 6, 031006). The
    defaults give the smallest code, (|0⟩ + |4⟩)/√2 and |2⟩.

    Args:
        logical: 0, 1, "+", "-", "+i", "-i", or the amplitudes of the two code words.
        order: The code's N.
        spacing: The code's S.

    Returns:
        A pure `State`.

    Example:
        >>> qd.binomial(0).populations.round(3)
        array([0.5, 0. , 0. , 0. , 0.5])
    """
    order = check_integer("order", order, 0, MAX_CUTOFF)
    spacing = check_integer("spacing", spacing, 0, (MAX_CUTOFF - 1) // (order + 1) - 1)
    words = np.zeros((_LEVELS, 2))
    for p in range(order + 2):
        words[p * (spacing + 1), p % 2] = math.sqrt(math.comb(order + 1, p))
    return _encode(words, logical, f"binomial({logical}, order={order}, spacing={spacing})")


def gkp(delta: float | str, logical: int | str | Sequence[complex] = 0) -> State:
    """A finite-energy square GKP state, exp(−Δ² n) Σ_s |x = (2s + logical)√π⟩.

    The code is that of Gottesman, Kitaev and Preskill, Phys. Rev. A 64, 012310 (2001).

    Args:
        delta: Δ. Each peak has variance close to Δ²/2, and n̄ is close to 1/(2Δ²) − 1/2. Text
            such as "10 dB" is −10 log₁₀ Δ².
        logical: 0, 1, "+", "-", "+i", "-i", or the amplitudes of the two normalised code words.

    Returns:
        A pure `State`.

    Example:
        >>> round(qd.gkp(0.3).mean_photons, 1)
        5.1
    """
    amount = check_squeezing("delta", delta)
    delta = check_real("delta", math.exp(-amount) if is_in_decibels(delta) else amount, 0.05, 2)
    peaks = np.arange(-28, 28)
    comb = hermite_functions(_LEVELS, np.sqrt(np.pi) * peaks)
    words = np.stack([comb[:, peaks % 2 == word].sum(axis=1) for word in (0, 1)], axis=1)
    words[1::2] = 0  # both combs are even in x
    words *= np.exp(-(delta**2) * np.arange(_LEVELS))[:, None]
    return _encode(words, logical, f"gkp({delta:g}, {logical})")


def _encode(words: np.ndarray, logical: int | str | Sequence[complex], label: str) -> State:
    if isinstance(logical, str):
        if plain_signs(logical) not in _LOGICAL:
            names = ", ".join(_LOGICAL)
            raise ValueError(
                f"logical must be one of {names} or two amplitudes, got {shown(logical)}"
            )
        amplitudes = np.array(_LOGICAL[plain_signs(logical)])
    elif np.ndim(logical) == 0:
        amplitudes = np.eye(2)[check_integer("logical", logical, 0, 1)]
    else:
        amplitudes = check_array("logical", logical, complex)
        if amplitudes.shape != (2,) or not amplitudes.any():
            raise ValueError(f"logical must be 0, 1 or two amplitudes, not both 0; got {logical}")
    return State((words / np.linalg.norm(words, axis=0)) @ amplitudes[:, None], label)


def _check_amplitude(alpha: complex) -> complex:
    alpha = check_complex("alpha", alpha)
    if abs(alpha) > math.sqrt(MAX_CUTOFF):
        raise ValueError(
            f"alpha of size {abs(alpha):g} needs more than {MAX_CUTOFF} Fock levels, "
            "the largest cutoff; use a smaller alpha"
        )
    return alpha


def _gaussian_amplitudes(alpha: complex, squeezing: complex = 0.0) -> np.ndarray:
    """Unnormalised solution of (a + t a†)|ψ⟩ = (α + t α*)|ψ⟩, with t = `squeezing`.

    Row n reads √(n + 1) ψ_{n+1} + t √n ψ_{n−1} = eigenvalue·ψ_n.
    """
    eigenvalue = alpha + squeezing * alpha.conjugate()
    amplitudes = np.zeros(_LEVELS, complex)
    previous = 0j
    current = 1 + 0j
    for n in range(_LEVELS):
        amplitudes[n] = current
        following = (eigenvalue * current - squeezing * math.sqrt(n) * previous) / math.sqrt(n + 1)
        previous, current = current, following
    return amplitudes


def _label(name: str, first: complex, **optional: complex) -> str:
    named = [f"{key}={in_label(value)}" for key, value in optional.items() if value]
    return f"{name}({', '.join([in_label(first), *named])})"


def in_label(number: complex) -> str:
    return f"{number:.6g}" if number.imag else f"{number.real:.6g}"
