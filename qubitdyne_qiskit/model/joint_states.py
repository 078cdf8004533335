"""States of several cavities. Amplitudes have an axis for each cavity, in QuTiP's order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._support.console import printable
from .checks import check_array, check_integer, check_real, read_only, shown
from .interferometers import check_interferometer, decompose, output_populations, through_splitter
from .parameters import check_phase, check_squeezing
from .states import (
    State,
    StateLike,
    as_state,
    coherent,
    factor_of,
    in_label,
    truncated_factor,
    weight_beyond,
)

if TYPE_CHECKING:
    from qutip import Qobj

MAX_CAVITIES = 64
MAX_JOINT_AMPLITUDES = 2**22
MAX_JOINT_MATRIX = 2048
_NEGLIGIBLE_WEIGHT = 1e-9
# The closed form of the outputs' photon numbers has terms of both signs, which grow with this.
_MOST_FOCK_PHOTONS = 15


def check_joint_size(levels: Sequence[int], rank: int, what: str) -> None:
    """Refuse a joint state that is too large, counting sizes as the binary registers hold them."""
    size = math.prod(2 ** (int(each) - 1).bit_length() for each in (*levels, rank))
    if size > MAX_JOINT_AMPLITUDES:
        mixed = f" and rank {rank:,}" if rank > 1 else ""
        raise ValueError(
            f"{what}, with levels {shown(tuple(map(int, levels)))}{mixed}, takes "
            f"2^{size.bit_length() - 1} amplitudes, and the limit is 2^22; use fewer cavities or "
            "photons, or smaller cutoffs"
        )


def check_cavities(cavities: Sequence[int], count: int) -> list[int]:
    """The numbers of some of `count` cavities, each named once."""
    if not isinstance(cavities, Iterable):
        raise TypeError(f"cavities must be a list of their numbers, got {shown(cavities)}")
    kept = [check_integer("a cavity", each, 0, count - 1) for each in cavities]
    if not kept or len(set(kept)) < len(kept):
        raise ValueError(f"name at least one cavity, and each once; got {shown(cavities)}")
    return kept


class JointState:
    """A state of several cavities, ρ = F F†.

    Make one with `product`, `interfere`, `two_mode_squeezed`, `entangled_cat`, `as_joint_state` or
    `prepared_by`. A product, and Fock states behind an interferometer, are kept as they were
    described, so they can have any number of cavities until `factor` is asked for.

    Attributes:
        label: How the state is named in summaries and figures.
        inputs: Each cavity's state before the interferometer, if it was made so; else `None`.
        interferometer: U, which takes a_j† to Σ_i U_ij a_i†; `None` if there is none.

    Example:
        >>> state = qd.two_mode_squeezed(0.5)
        >>> len(state), state.is_pure, round(state.cavities[1].mean_photons, 4)  # sinh² r
        (2, True, 0.2715)
        >>> qd.two_mode_squeezed(0) == qd.product([qd.fock(0), qd.fock(0)])
        True
    """

    inputs: tuple[State, ...] | None = None
    interferometer: np.ndarray | None = None

    def __init__(self, factor: np.ndarray, label: str) -> None:
        self.label = label
        self._factor = _trimmed(factor)

    @property
    def factor(self) -> np.ndarray:
        """F in the Fock basis, shape (levels of cavity 0, of cavity 1, ..., rank)."""
        return self._factor

    @property
    def is_pure(self) -> bool:
        """Whether its rank is 1."""
        return self.factor.shape[-1] == 1

    @cached_property
    def cavities(self) -> tuple[State, ...]:
        """Each cavity's own state, with the others traced out. `run` measures one of them alone."""
        return tuple(
            State(self.reduced([k]).factor, f"cavity {k} of {self.label}") for k in range(len(self))
        )

    def reduced(self, cavities: Sequence[int]) -> JointState:
        """The state of these cavities, in this order, with the others traced out.

        Returns:
            A `JointState`.

        Example:
            >>> state = qd.product([qd.fock(0), qd.fock(1), qd.fock(2)])
            >>> [each.mean_photons for each in state.reduced([2, 0]).cavities]
            [2.0, 0.0]
        """
        kept = check_cavities(cavities, len(self))
        factor = np.moveaxis(self.factor, kept, range(len(kept)))
        return JointState(_lowest_rank(factor, len(kept)), f"cavities {kept} of {self.label}")

    def truncated(self, cutoffs: Sequence[int]) -> JointState:
        """The state cut to each cavity's cutoff, and renormalised."""
        factor = self.factor[tuple(slice(cutoff) for cutoff in cutoffs)]
        if not factor.any():
            raise ValueError(f"cutoffs {tuple(cutoffs)} hold none of {self.label}")
        return JointState(factor, self.label)

    def expectation(self, operators: Mapping[int, np.ndarray]) -> complex:
        """The mean of a product of operators on single cavities, each given under its cavity.

        Returns:
            tr(ρ ⊗_k operators[k]). An operator must have at least its cavity's levels.

        Example:
            >>> n = np.diag(np.arange(3))
            >>> qd.product([qd.fock(1), qd.fock(2)]).expectation({0: n, 1: n})
            (2+0j)
        """
        acted = self.factor
        for cavity in check_cavities(list(operators), len(self)):
            levels = acted.shape[cavity]
            operator = _on_levels(operators[cavity], levels)
            acted = np.moveaxis(np.tensordot(operator, acted, (1, cavity)), 0, cavity)
        return complex(np.vdot(self.factor, acted))

    def density_matrix(self, cutoffs: Sequence[int] | None = None) -> np.ndarray:
        """ρ in the Fock basis, cut or padded to `cutoffs` and renormalised.

        Returns:
            A square matrix, in which cavity 0 is the slowest index, as in `numpy.kron` and QuTiP.

        Example:
            >>> qd.product([qd.fock(1), qd.fock(0)]).density_matrix([2, 2]).diagonal().real
            array([0., 0., 1., 0.])
        """
        cutoffs = [each.cutoff for each in self.cavities] if cutoffs is None else list(cutoffs)
        if len(cutoffs) != len(self) or math.prod(cutoffs) > MAX_JOINT_MATRIX:
            raise ValueError(
                f"a density matrix needs {len(self)} cutoffs whose product is at most "
                f"{MAX_JOINT_MATRIX}, got {shown(cutoffs)}; use factor or reduced"
            )
        factor = padded(self.truncated(cutoffs).factor, cutoffs).reshape(math.prod(cutoffs), -1)
        return factor @ factor.conj().T

    def to_qobj(self, cutoffs: Sequence[int] | None = None) -> Qobj:
        """`density_matrix` for QuTiP.

        Returns:
            A `Qobj`, with a dimension for each cavity.

        Example:
            >>> qd.product([qd.fock(1), qd.fock(2)]).to_qobj().dims
            [[2, 3], [2, 3]]
        """
        import qutip

        cutoffs = [each.cutoff for each in self.cavities] if cutoffs is None else list(cutoffs)
        return qutip.Qobj(self.density_matrix(cutoffs), dims=[cutoffs, cutoffs])

    def __eq__(self, other: object) -> bool:
        """Equal density matrices: tr(ρ − σ)² vanishes to rounding, or both were described alike."""
        if not isinstance(other, JointState):
            return NotImplemented
        if self is other:
            return True
        if len(self) != len(other):
            return False
        if self.inputs is not None and self.inputs == other.inputs:
            first, second = (
                np.eye(len(self)) if each.interferometer is None else each.interferometer
                for each in (self, other)
            )
            if np.allclose(first, second):
                return True
        # Most states differ in some cavity's photons, which shows without all the amplitudes.
        pairs = zip(self.cavities, other.cavities, strict=True)
        if any(abs(mine.mean_photons - its.mean_photons) > 1e-2 for mine, its in pairs):
            return False
        levels = np.maximum(self.factor.shape[:-1], other.factor.shape[:-1]).tolist()
        a, b = (
            padded(each.factor, levels).reshape(math.prod(levels), -1) for each in (self, other)
        )
        overlaps = [np.linalg.norm(x.conj().T @ y) ** 2 for x, y in ((a, a), (b, b), (a, b))]
        return bool(overlaps[0] + overlaps[1] - 2 * overlaps[2] < 1e-8)

    def __hash__(self) -> int:
        return len(self)  # states that are equal to rounding need equal hashes

    def __len__(self) -> int:
        return self.factor.ndim - 1

    def __repr__(self) -> str:
        return printable(f"<JointState {self.label}: {len(self)} cavities>")


JointStateLike: TypeAlias = JointState | Sequence[State] | StateLike
"""Whatever `as_joint_state` reads."""


class _ProductState(JointState):
    inputs: tuple[State, ...]

    def __init__(self, inputs: tuple[State, ...], label: str) -> None:
        self.inputs = inputs
        self.label = label

    @cached_property
    def factor(self) -> np.ndarray:
        return _trimmed(_product_factor([_significant(each) for each in self.inputs], self.label))

    @property
    def is_pure(self) -> bool:
        return all(each.is_pure for each in self.inputs)

    @cached_property
    def cavities(self) -> tuple[State, ...]:
        return self.inputs

    def reduced(self, cavities: Sequence[int]) -> JointState:
        return product([self.inputs[k] for k in check_cavities(cavities, len(self))])

    def truncated(self, cutoffs: Sequence[int]) -> JointState:
        pairs = zip(self.inputs, cutoffs, strict=True)
        return _ProductState(
            tuple(State(truncated_factor(s, c), s.label) for s, c in pairs), self.label
        )

    def expectation(self, operators: Mapping[int, np.ndarray]) -> complex:
        factors = {k: self.inputs[k].factor for k in check_cavities(list(operators), len(self))}
        means = (np.vdot(f, _on_levels(operators[k], len(f)) @ f) for k, f in factors.items())
        return complex(math.prod(means))

    def __len__(self) -> int:
        return len(self.inputs)


class _InterferedState(JointState):
    inputs: tuple[State, ...]
    interferometer: np.ndarray

    def __init__(self, inputs: tuple[State, ...], interferometer: np.ndarray) -> None:
        self.inputs = inputs
        self.interferometer = read_only(interferometer)
        self.label = f"interfered {_product_label(inputs)}"

    @cached_property
    def factor(self) -> np.ndarray:
        """Every cavity gets room for all the photons, since a splitter can put them in one."""
        total = reduce(np.convolve, (each.populations for each in self.inputs))
        levels = int(np.argmax(weight_beyond(total) < _NEGLIGIBLE_WEIGHT))
        factors = [_significant(each)[:levels] for each in self.inputs]
        check_joint_size([levels] * len(self), math.prod(f.shape[1] for f in factors), self.label)
        amplitudes = padded(_product_factor(factors, self.label), [levels] * len(self))
        phases, splitters = decompose(self.interferometer)
        n = np.indices(amplitudes.shape, sparse=True)[:-1]
        amplitudes = np.where(sum(n) < levels, amplitudes, 0)
        for cavity, phase in enumerate(phases):
            amplitudes *= np.exp(1j * phase * n[cavity])
        return _trimmed(reduce(through_splitter, splitters, amplitudes))

    @property
    def is_pure(self) -> bool:
        return all(each.is_pure for each in self.inputs)

    @cached_property
    def cavities(self) -> tuple[State, ...]:
        if (photons := fock_inputs(self)) is None:
            return super().cavities
        return tuple(
            State(np.diag(np.sqrt(output_populations(photons, row))), f"cavity {k} of {self.label}")
            for k, row in enumerate(self.interferometer)
        )

    def __len__(self) -> int:
        return len(self.inputs)


def fock_inputs(state: JointState) -> list[int] | None:
    """The photons in each input, if the state is a few photons behind an interferometer."""
    if state.inputs is None or state.interferometer is None:
        return None
    if any(each.populations[-1] < 1 - 1e-12 for each in state.inputs):
        return None
    photons = [len(each.populations) - 1 for each in state.inputs]
    return photons if sum(photons) <= _MOST_FOCK_PHOTONS else None


def product(states: Sequence[StateLike]) -> JointState:
    """Independent cavities, ρ₀ ⊗ ρ₁ ⊗ ...; a plain list of our states is read as this too.

    Returns:
        A `JointState`.

    Example:
        >>> qd.product([qd.fock(1), qd.cat(2)])
        <JointState fock(1) x cat(2): 2 cavities>
    """
    if isinstance(states, str) or not isinstance(states, Sequence):
        raise TypeError(f"states must be a list with one for each cavity, got {shown(states)}")
    check_integer("the number of cavities", len(states), 1, MAX_CAVITIES)
    inputs = tuple(as_state(each) for each in states)
    return _ProductState(inputs, _product_label(inputs))


def interfere(states: Sequence[StateLike], unitary: ArrayLike) -> JointState:
    """Send each cavity's state through a passive interferometer: a_j† → Σ_i U_ij a_i†.

    Args:
        states: One for each input, pure or mixed.
        unitary: U, shape (cavities, cavities). Column j says where a photon from input j goes.

    Returns:
        A `JointState`.

    Example:
        >>> halves = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> qd.interfere([qd.fock(1), qd.fock(1)], halves).cavities[0].populations.round(6)
        array([0.5, 0. , 0.5])
    """
    inputs = product(states).cavities
    return _InterferedState(inputs, check_interferometer(unitary, len(inputs)))


def two_mode_squeezed(r: float | str, phase: float | str = 0.0) -> JointState:
    """exp(ξ* ab − ξ a†b†)|0, 0⟩ = Σ (−exp(i·phase) tanh r)ⁿ |n, n⟩/cosh r, with ξ = r exp(i·phase).

    At phase 0, (x₀ + x₁)/√2 and (p₀ − p₁)/√2 each have variance exp(−2r)/2. `r` may be text such
    as "6 dB", as for `squeezed`.

    Returns:
        A pure `JointState` of two cavities.

    Example:
        >>> qd.two_mode_squeezed(0.5).factor[:3, :3, 0].diagonal().real.round(3)
        array([ 0.887, -0.41 ,  0.189])
    """
    r = check_real("r", check_squeezing("r", r), -2, 2)
    phase = check_phase("phase", phase)
    amplitudes = (-np.exp(1j * phase) * np.tanh(r)) ** np.arange(512)
    label = f"two_mode_squeezed({r:g}, phase={phase:g})" if phase else f"two_mode_squeezed({r:g})"
    return JointState(np.diag(amplitudes)[..., None], label)


def entangled_cat(alphas: Sequence[complex], phase: float | str = 0.0) -> JointState:
    """|α₀, α₁, ...⟩ + exp(i·phase)|−α₀, −α₁, ...⟩, normalised.

    For two cavities it is the state of Wang et al., Science 352, 1087 (2016).

    Returns:
        A pure `JointState`, with a cavity for each amplitude.

    Example:
        >>> qd.entangled_cat([1, 1j]).cavities[0].is_pure
        False
    """
    amplitudes = check_array("alphas", alphas, complex)
    if amplitudes.ndim != 1:
        raise ValueError(f"alphas must have an amplitude for each cavity, got {shown(alphas)}")
    phase = check_phase("phase", phase)
    plus, minus = (product([coherent(s * a) for a in amplitudes]).factor for s in (1, -1))
    factor = plus + np.exp(1j * phase) * minus
    if abs(factor).max() < 1e-12:
        raise ValueError("alphas must not all be 0 for an odd cat")
    listed = ", ".join(map(in_label, amplitudes))
    return JointState(factor, f"entangled_cat([{listed}]" + (f", {phase:g})" if phase else ")"))


def as_joint_state(state: JointStateLike, dims: Sequence[int] | None = None) -> JointState:
    """Read a `Qobj` with its dims, a list of our states, or an array with `dims`.

    Args:
        state: A ket or a density matrix, of norm 1 to within 1e-3.
        dims: Each cavity's levels, for an array. Cavity 0 is the slowest index, as in `numpy.kron`.

    Returns:
        A `JointState`.

    Example:
        >>> state = qd.as_joint_state(np.array([0, 1, 1j, 0]) / np.sqrt(2), dims=[2, 2])
        >>> state.cavities[0].populations.round(6)
        array([0.5, 0.5])
    """
    if isinstance(state, JointState):
        return state
    if isinstance(state, list | tuple) and any(isinstance(each, State) for each in state):
        return product(state)
    if hasattr(state, "full") and hasattr(state, "dims") and dims is None:  # a Qobj
        dims = state.dims[0]
        check_joint_size([*state.dims[0], *state.dims[1]], 1, "state")
        state = state.full()
    if dims is None or not isinstance(state, np.ndarray | list | tuple):
        raise TypeError(
            "the state of several cavities must be a JointState, a list with a state for each, a "
            "Qobj with its dims, as_joint_state(array, dims) or prepared_by(circuit, cavities); "
            f"got {shown(state)}"
        )
    levels = [check_integer("dims", each, 1, MAX_JOINT_AMPLITUDES) for each in dims]
    check_integer("the number of cavities", len(levels), 1, MAX_CAVITIES)
    check_joint_size(np.shape(state), 1, "state")
    array = check_array("state", state, complex)
    if array.shape[:1] != (math.prod(levels),):
        raise ValueError(f"dims {levels} do not fit a state of shape {array.shape}")
    return JointState(factor_of(array).reshape(*levels, -1), "custom")


def padded(factor: np.ndarray, levels: Sequence[int]) -> np.ndarray:
    """F with zeros up to these levels."""
    missing = [(0, wanted - size) for wanted, size in zip(levels, factor.shape[:-1], strict=True)]
    return np.pad(factor, [*missing, (0, 0)])


def _trimmed(factor: np.ndarray) -> np.ndarray:
    """Normalised, and without the empty levels at the top."""
    weights = abs(factor) ** 2
    weights /= weights.sum()
    kept = []
    for axis in range(factor.ndim - 1):
        populations = np.moveaxis(weights, axis, 0).reshape(factor.shape[axis], -1).sum(axis=1)
        kept.append(slice(int(np.argmax(weight_beyond(populations) < _NEGLIGIBLE_WEIGHT**1.5))))
    factor = np.asarray(factor[tuple(kept)], complex)
    return read_only(factor / np.linalg.norm(factor))


def _significant(state: State) -> np.ndarray:
    factor = state.factor[: np.argmax(weight_beyond(state.populations) < _NEGLIGIBLE_WEIGHT)]
    return factor[:, np.linalg.norm(factor, axis=0) ** 2 > _NEGLIGIBLE_WEIGHT]


def _product_factor(factors: Sequence[np.ndarray], label: str) -> np.ndarray:
    check_joint_size([len(f) for f in factors], math.prod(f.shape[1] for f in factors), label)
    return reduce(np.kron, factors).reshape(*(len(f) for f in factors), -1)


def _product_label(inputs: Sequence[State]) -> str:
    label = " x ".join(each.label for each in inputs)
    return label if len(label) <= 70 else f"{inputs[0].label} x ... x {inputs[-1].label}"


def _lowest_rank(factor: np.ndarray, cavities: int) -> np.ndarray:
    """The same ρ on the leading axes, with one last axis that is no longer than it must be."""
    levels = factor.shape[:cavities]
    left, roots, _ = np.linalg.svd(factor.reshape(math.prod(levels), -1), full_matrices=False)
    kept = roots > 1e-7
    return (left[:, kept] * roots[kept]).reshape(*levels, -1)


def _on_levels(operator: np.ndarray, levels: int) -> np.ndarray:
    if np.ndim(operator) != 2 or min(np.shape(operator)) < levels:
        raise ValueError(f"an operator must be a matrix on its cavity's {levels} levels or more")
    return np.asarray(operator)[:levels, :levels]
