"""The standard states of several cavities, and reading other libraries' states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .checks import check_array, check_integer, check_real, shown
from .joint_states import MAX_CAVITIES, MAX_JOINT_AMPLITUDES, JointState, check_joint_size, product
from .named_states import coherent
from .states import State, StateLike, factor_of
from .units import check_phase

JointStateLike: TypeAlias = JointState | Sequence[State] | StateLike
"""Whatever `as_joint_state` reads."""


def two_mode_squeezed(r: float, phase: float | str = 0.0) -> JointState:
    """exp(ξ* ab − ξ a†b†)|0, 0⟩ = Σ (−exp(i·phase) tanh r)ⁿ |n, n⟩/cosh r, with ξ = r exp(i·phase).

    At phase 0, (x₀ + x₁)/√2 and (p₀ − p₁)/√2 each have variance exp(−2r)/2.

    Returns:
        A pure `JointState` of two cavities.

    Example:
        >>> qd.two_mode_squeezed(0.5).factor[:3, :3, 0].diagonal().real.round(3)
        array([ 0.887, -0.41 ,  0.189])
    """
    r = check_real("r", r, -2, 2)
    phase = check_phase("phase", phase)
    amplitudes = (-np.exp(1j * phase) * np.tanh(r)) ** np.arange(512)
    label = f"two_mode_squeezed({r:g}, phase={phase:g})" if phase else f"two_mode_squeezed({r:g})"
    return JointState(np.diag(amplitudes)[..., None], label)


def entangled_cat(alphas: Sequence[complex], phase: float | str = 0.0) -> JointState:
    """|α₀, α₁, ...⟩ + exp(i·phase)|−α₀, −α₁, ...⟩, normalised.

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
    listed = ", ".join(f"{a:.6g}" if a.imag else f"{a.real:.6g}" for a in amplitudes)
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
