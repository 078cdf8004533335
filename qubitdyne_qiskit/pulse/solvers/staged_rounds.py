"""Rounds that are kept as their stages, for protocols in which hardly two rounds are alike.

A tree of 8 rounds has 255, and the Kraus operators of one can take seconds and megabytes. But

    round = window ∘ W(t) ∘ U(t, θ, φ) ∘ W(φ) ∘ displacement(β),

where U is the unitary of the interaction and the basis rotation, and the channels W are their weak
decoherence. U is solved for every round. Each W is solved on a fixed grid, and mixed from the two
nearest points, which is again a channel. Maps act on flattened density matrices, and are sparse.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..._support.progress import progress_bar
from ..._support.threads import single_threaded
from ...model.cache import cached
from ...model.instruments import ByLevel, Instrument, dagger
from ...model.interactions import Round, are_aimed
from ...model.round_models import RoundAction
from ..controls.hamiltonians import Step
from ..controls.rounds import played_round
from .decoherence import steps_unitary
from .solved_rounds import (
    RoundSolver,
    cached_by_size,
    displacing,
    endings,
    into_rotation,
    swap_kind,
    weak_swap,
)

_ANGLE_STEP = 0.1  # of one Trotter step
_TILT_STEP = np.pi / 4
_NEGLIGIBLE_ENTRY = 1e-11
_CACHED_BYTES = 3e8

Maps: TypeAlias = dict[tuple[int, ...], sparse.csr_array]
Mixture: TypeAlias = list[tuple[float, Maps]]


@dataclass(frozen=True, eq=False)
class StagedRound:
    """A `RoundAction` that applies one stage after another.

    Attributes:
        displacement: The first stage, which records 0.
        weak: W(φ) by (start,), from the cavity to transmon ⊗ cavity.
        unitary: U, on transmon ⊗ cavity.
        ending: W(t) and the window by (bit, left), back to the cavity.
    """

    displacement: Instrument
    weak: Mixture
    unitary: sparse.csr_array
    ending: Mixture

    @property
    def levels(self) -> int:
        return 1 + max(left for _, maps in self.ending for _, left in maps)

    def initial(self, rho: np.ndarray) -> ByLevel:
        return self.displacement.initial(rho)

    def on_cavity(self, effects: ByLevel) -> np.ndarray:
        return self.displacement.on_cavity(effects)

    def apply(self, states: ByLevel, bit: int) -> ByLevel:
        states = self.displacement.apply(states, 0)
        joint = sum(
            share * _mapped(maps[(start,)], rho)
            for share, maps in self.weak
            for start, rho in states.items()
        )
        unitary = self.unitary.toarray()
        joint = unitary @ joint @ dagger(unitary)
        after: ByLevel = {}
        for share, maps in self.ending:
            for (recorded, left), matrix in maps.items():
                if recorded == bit:
                    after[left] = after.get(left, 0) + share * _mapped(matrix, joint)
        return after

    def adjoint(self, effects: ByLevel, bit: int) -> ByLevel:
        """The transposed maps act on the transposed effects, which are the conjugate ones."""
        joint = sum(
            share * _mapped(matrix.T, effects[left].conj())
            for share, maps in self.ending
            for (recorded, left), matrix in maps.items()
            if recorded == bit
        )
        unitary = self.unitary.toarray()
        joint = unitary.T @ joint @ unitary.conj()
        before: ByLevel = {}
        for share, maps in self.weak:
            for (start,), matrix in maps.items():
                before[start] = before.get(start, 0) + share * _mapped(matrix.T, joint).conj()
        return self.displacement.adjoint(before, 0)


def _mapped(matrix: sparse.sparray, operators: np.ndarray) -> np.ndarray:
    """The map on each of the operators, shape (..., n, n)."""
    size = math.isqrt(matrix.shape[0])
    columns = operators.reshape(-1, matrix.shape[1]).T
    return (matrix @ columns).T.reshape(*operators.shape[:-2], size, size)


def round_actions(
    solver: RoundSolver, settings: Sequence[Round], progress: bool | None = None
) -> Sequence[RoundAction]:
    """Stages if the settings are aimed, and else instruments; equal ones share one object."""
    if not are_aimed(settings):
        return solver.instruments(settings, progress)
    distinct = dict.fromkeys(settings)
    staged = {}
    with progress_bar("Solving pulses", len(distinct), progress) as advance, single_threaded():
        for setting in distinct:
            staged[setting] = _staged(solver, setting)
            advance(1)
    return [staged[setting] for setting in settings]


def _staged(solver: RoundSolver, setting: Round) -> StagedRound:
    played = played_round(solver.device, solver.controls, setting)
    swap = setting.interaction
    angles = _grid(swap.angle, _ANGLE_STEP * swap.steps, solver.controls.max_angle * swap.steps)
    tilts = _grid(abs(math.remainder(setting.tilt, 2 * np.pi)), _TILT_STEP, np.pi)
    # Nothing but the tilt, and whether there is a basis rotation at all, changes the ending.
    bare = Round(replace(swap, angle=0.0), setting.theta and 0.0, reset=setting.reset)

    rotation = _unitary(solver, played.rotation[1:])
    between = sparse.diags_array(into_rotation(solver, played))
    return StagedRound(
        displacing(solver, setting.displacement),
        [(share, _weak_maps(solver, bare, angle)) for angle, share in angles],
        rotation @ between @ _unitary(solver, played.swap.steps),
        [(share, _ending_maps(solver, replace(bare, tilt=tilt))) for tilt, share in tilts],
    )


def _grid(value: float, step: float, limit: float) -> list[tuple[float, float]]:
    """The multiples of `step` beside the value, or the limit in place of one, and their shares."""
    below = math.floor(value / step)
    low, high = np.clip([below * step, (below + 1) * step], -limit, limit).tolist()
    share = min(max((value - low) / (high - low), 0.0), 1.0) if high > low else 0.0
    return [(point, part) for point, part in ((low, 1 - share), (high, share)) if part > 1e-12]


def _bytes_of(maps: Maps) -> int:
    return sum(2 * each.data.nbytes for each in maps.values())


def _kept(key: object, compute: Callable[[], Maps]) -> Maps:
    """`cached`, for sparse matrices."""

    def packed() -> dict[str, np.ndarray]:
        maps = compute()
        arrays = {"keys": np.array(list(maps)), "shape": np.array(next(iter(maps.values())).shape)}
        for k, each in enumerate(maps.values()):
            arrays |= {f"{part}_{k}": getattr(each, part) for part in parts}
        return arrays

    parts = ("data", "indices", "indptr")
    arrays = cached(key, packed)
    matrix = partial(sparse.csr_array, shape=tuple(arrays["shape"]))
    return {
        tuple(name): matrix(tuple(arrays[f"{part}_{k}"] for part in parts))
        for k, name in enumerate(arrays["keys"].tolist())
    }


@cached_by_size(_CACHED_BYTES, lambda matrix: _bytes_of({(): matrix}))
def _unitary(solver: RoundSolver, steps: tuple[Step, ...]) -> sparse.csr_array:
    whole = steps_unitary(solver.device, steps, solver.cutoff, solver.solver)
    return sparse.csr_array(whole * (abs(whole) > _NEGLIGIBLE_ENTRY))


@cached_by_size(_CACHED_BYTES, _bytes_of)
def _weak_maps(solver: RoundSolver, bare: Round, angle: float) -> Maps:
    def compute() -> Maps:
        by_start = weak_swap(solver, angle, swap_kind(bare))
        return {(start,): _superoperator(kraus) for start, kraus in enumerate(by_start)}

    return _kept(("weak maps", solver, swap_kind(bare), angle), compute)


@lru_cache(maxsize=16)
def _ending_maps(solver: RoundSolver, bare: Round) -> Maps:
    """√P(bit | found) · frame(bit) · window · ⟨found| rotation · its unitary†, then reset_error."""
    device = solver.device
    error = device.reset_error if solver.tracks_transmon else 0.0

    def compute() -> Maps:
        played = played_round(device, solver.controls, bare)
        undone = dagger(_unitary(solver, played.rotation[1:]).toarray())
        kraus = defaultdict(list)
        for bit, frame in enumerate(played.window.frames):
            turn = np.exp(1j * frame * np.arange(solver.cutoff))[:, None]
            for (found, left), operators in endings(solver, played, bit).items():
                recorded = np.sqrt(solver.recorded()[found, bit]) * turn * operators @ undone
                for end, chance in ((left, 1 - error), ({0: 1, 1: 0}.get(left, left), error)):
                    if chance:
                        kraus[bit, end].append(np.sqrt(chance) * recorded)
        return {key: _superoperator(np.concatenate(each)) for key, each in kraus.items()}

    return _kept(("ending maps", solver, bare), compute)


def _superoperator(kraus: np.ndarray) -> sparse.csr_array:
    """T[mn, jk] = Σ K_mj K*_nk, which takes the flattened ρ to the flattened Σ K ρ K†."""
    _, rows, columns = kraus.shape
    row, column = np.nonzero((abs(kraus) > 1e3 * _NEGLIGIBLE_ENTRY).any(axis=0))
    entries = kraus[:, row, column]
    products = entries.T @ entries.conj()
    left, right = np.nonzero(abs(products) > _NEGLIGIBLE_ENTRY)
    places = rows * row[left] + row[right], columns * column[left] + column[right]
    return sparse.csr_array((products[left, right], places), shape=(rows**2, columns**2))
