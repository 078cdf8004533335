"""The exact law of a protocol's values, with no sampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from .._support.progress import progress_bar
from ..model.hermitian import to_vector
from ..model.named_joint_states import JointStateLike
from ..model.record_sums import characteristic, characteristic_effects, enumerate_values, moments
from ..model.round_maps import RoundMap, round_maps
from ..model.round_models import NoExactLaw, NoiseLike, RoundModel, check_noise
from ..model.states import State, StateLike, as_state
from ..protocols.cutoffs import choose_cutoff
from ..protocols.filters import check_filter, nearest_noise, quadrature_scale
from ..protocols.histories import all_histories
from ..protocols.interface import Protocol, check_protocol
from ..protocols.joint import Joint, JointCutoffLike, JointNoiseLike
from ..protocols.phase_estimation import PhaseEstimation
from ..protocols.swaps import Heterodyne, Homodyne, PhotonCounting
from ..protocols.weights import Filter, FilterChoice
from .ideal_law import ideal_distribution
from .inversion import lattice_laws, lattice_unit, plane_series, series_coefficients
from .joint_law import JointDistribution, joint_distribution
from .laws import (
    ComplexDistribution,
    Distribution,
    Law,
    PlaneSeries,
    from_atoms,
    from_series,
    shifted,
    with_ideal,
)

MAX_LISTED_ROUNDS = 20

Atoms = tuple[np.ndarray, np.ndarray]
"""Values, and their probabilities."""


@overload
def distribution(
    protocol: Heterodyne,
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    cutoff: int | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> ComplexDistribution: ...
@overload
def distribution(
    protocol: Homodyne | PhotonCounting | PhaseEstimation,
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    cutoff: int | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Distribution: ...
@overload
def distribution(
    protocol: Protocol,
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    cutoff: int | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Law: ...
@overload
def distribution(
    protocol: Joint,
    state: JointStateLike,
    *,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> JointDistribution: ...
def distribution(
    protocol: Protocol | Joint,
    state: Any,
    *,
    noise: Any = None,
    cutoff: Any = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Law | JointDistribution:
    """The exact law of a record's values: what infinitely many shots would give.

    For J = Σ f_k X_k, the characteristic function E[exp(ikJ)] is the trace of the state after

        ρ → exp(ikf) M₀(ρ) + exp(−ikf) M₁(ρ)

    in each round, where M_b is the round's map for the recorded bit b, noise included.

    Args:
        protocol: What is measured.
        state: The cavity's initial state.
        noise: The noise of the run, or a `Device` for its solved pulses.
        cutoff: Fock levels of the cavity. The default is the one that `run` would choose.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.

    Returns:
        A `Distribution`, or for heterodyne a `ComplexDistribution`. Its `ideal` is the ideal
        detector's law, and `ks_to_ideal()` the distance to it. For a `Joint`, a `JointDistribution`
        with the exact moments.

    Example:
        >>> law = qd.distribution(qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200)), qd.cat(2))
        >>> round(law.var(), 3), round(law.ks_to_ideal(), 3)
        (8.015, 0.024)
    """
    if isinstance(protocol, Joint):
        return joint_distribution(protocol, state, noise, cutoff, filter, vacuum_variance)
    protocol = check_protocol(protocol)
    state = as_state(state)
    model = check_noise(noise)
    chosen = check_filter(protocol, filter, model, vacuum_variance)
    settings = protocol.settings()
    if chosen is not None and settings is not None:
        cutoff = choose_cutoff([protocol], state, nearest_noise(model, protocol), cutoff)
        maps = round_maps(model.instruments(settings, cutoff))
        law = _law_of_sum(maps, chosen, state.density_matrix(cutoff), protocol.has_phase)
    else:
        scale = quadrature_scale(vacuum_variance)
        try:
            atoms = _listed_values(protocol, state, model, cutoff, chosen, scale)
        except NoExactLaw as reason:
            raise NoExactLaw(f"{reason}; sample it with run") from None
        law = _law_of_atoms(*atoms, scale * protocol.resolution)
    return with_ideal(law, ideal_distribution(protocol, state, vacuum_variance=vacuum_variance))


def _listed_values(
    protocol: Protocol,
    state: State,
    model: RoundModel,
    cutoff: int | None,
    chosen: Filter | None,
    scale: float,
) -> Atoms:
    """For rounds that depend on the bits, or a value that is no weighted sum."""
    if shortcut := protocol.shortcut(model):
        values, probabilities = shortcut.probabilities(state)
        return scale * values, np.maximum(probabilities, 0)
    cutoff = choose_cutoff([protocol], state, nearest_noise(model, protocol), cutoff)
    probabilities = protocol.histories(model, cutoff).probabilities(state.density_matrix(cutoff))
    bits = all_histories(protocol.rounds)
    if chosen is None:
        return scale * protocol.values(bits), probabilities
    return chosen.offset + (1 - 2 * bits) @ chosen.weights, probabilities


def _law_of_atoms(values: np.ndarray, probabilities: np.ndarray, step: float) -> Law:
    if not np.iscomplexobj(values):
        return from_atoms(values.astype(float), probabilities, step)
    real, imag = (from_atoms(part, probabilities, step) for part in (values.real, values.imag))

    def evaluate(k: np.ndarray) -> np.ndarray:
        return np.array(
            [np.exp(1j * (each.conjugate() * values).real) @ probabilities for each in k]
        )

    return _complex_law(real, imag, evaluate, np.array([1, 1j]), (values, probabilities))


def _law_of_sum(maps: Sequence[RoundMap], chosen: Filter, rho: np.ndarray, has_phase: bool) -> Law:
    weights = chosen.weights
    offset = complex(chosen.offset)
    if not np.iscomplexobj(weights):
        return real_laws(maps, chosen, [rho], counts=not has_phase)[0]
    (real,) = real_laws(maps, Filter(weights.real, offset.real), [rho])
    (imag,) = real_laws(maps, Filter(weights.imag, offset.imag), [rho])

    def evaluate(k: np.ndarray) -> np.ndarray:
        shift = np.exp(1j * (k.conj() * offset).real)
        return _characteristics(maps, weights, [rho], k)[:, 0] * shift

    atoms = None
    if np.count_nonzero(weights) <= MAX_LISTED_ROUNDS:
        values, probabilities = enumerate_values(maps, weights, rho)
        atoms = values + offset, probabilities
    return _complex_law(real, imag, evaluate, weights, atoms)


def real_laws(
    maps: Sequence[RoundMap], chosen: Filter, rhos: Sequence[np.ndarray], *, counts: bool = False
) -> list[Distribution]:
    """The law of a real J for each state: from its listed values, a lattice or a Fourier series.

    Several states share one window and one pass over the rounds.
    """
    weights = chosen.weights
    offset = chosen.offset.real
    if np.count_nonzero(weights) <= MAX_LISTED_ROUNDS:
        step = 2 * abs(weights).max() or 1.0
        listed = [enumerate_values(maps, weights, rho) for rho in rhos]
        return [from_atoms(values + offset, chances, step) for values, chances in listed]
    means, variances = moments(maps, weights, rhos)
    # J is a quadrature of a mode with fewer photons than the cutoff, unless noise adds more.
    if counts:
        furthest = 2 * abs(weights).max() * (maps[0].cutoff + 8)
    else:
        furthest = quadrature_reach(weights, maps[0].cutoff)
    half = max(furthest, 12 * variances.max() ** 0.5)
    limit = 1.02 * abs(weights).sum()
    low = max(min(means.min(), -offset) - half, -limit)
    length = min(max(means.max(), -offset) + half, limit) - low
    evaluate = partial(_characteristics, maps, weights, rhos)
    if unit := lattice_unit(weights, length):
        laws = lattice_laws(evaluate, weights, unit, low, length)
    else:
        series = series_coefficients(evaluate, weights, length).T
        laws = [
            from_series(coefficients, low, length, mean, variance)
            for coefficients, mean, variance in zip(series, means, variances, strict=True)
        ]
    return [
        shifted(law, offset, mean, variance)
        for law, mean, variance in zip(laws, means.tolist(), variances.tolist(), strict=True)
    ]


def quadrature_reach(weights: np.ndarray, cutoff: int) -> float:
    """A size that Σ weights·X stays below for every state within the cutoff."""
    return float(np.sqrt(2 * weights @ weights) * (np.sqrt(2 * cutoff + 1) + 5))


def _characteristics(
    maps: Sequence[RoundMap], weights: np.ndarray, rhos: Sequence[np.ndarray], k: np.ndarray
) -> np.ndarray:
    """Indexed [frequency, state]. One state is quicker forwards, and several backwards."""
    with progress_bar("Exact distribution", len(k)) as advance:
        if len(rhos) == 1:
            return characteristic(maps, weights, k, rhos[0], advance)[:, None]
        return characteristic_effects(maps, weights, k, advance) @ to_vector(np.array(rhos)).T


def _complex_law(
    real: Distribution,
    imag: Distribution,
    evaluate: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    atoms: Atoms | None,
) -> ComplexDistribution:
    """`evaluate` is the characteristic function, and `weights` set the vacuum's width."""

    def series() -> PlaneSeries:
        margin = 0.7 * float(np.linalg.norm(weights))  # room for the smoothing of a lumpy law
        low = complex(real.quantile(1e-6), imag.quantile(1e-6)) - margin * (1 + 1j)
        high = complex(real.quantile(1 - 1e-6), imag.quantile(1 - 1e-6)) + margin * (1 + 1j)
        return plane_series(evaluate, weights, low, high - low)

    return ComplexDistribution(real, imag, series, atoms)
