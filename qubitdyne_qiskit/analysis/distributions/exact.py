"""The exact distribution of a protocol's values, with no sampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import overload

import numpy as np

from ..._support.progress import progress_bar
from ...model.joint_states import JointStateLike
from ...model.operators import to_vector
from ...model.record_sums import characteristic, characteristic_effects, enumerate_values, moments
from ...model.round_maps import RoundMap, round_maps
from ...model.round_models import NoExactDistribution, NoiseLike, RoundModel, check_noise
from ...model.states import State, StateLike, check_state
from ...protocols.filters import check_filter, nearest_noise, quadrature_scale
from ...protocols.histories import all_histories
from ...protocols.interface import LOG_SCORE, Protocol, check_protocol, choose_cutoff
from ...protocols.joint import Joint, JointCutoffLike, JointNoiseLike
from ...protocols.phase_estimation import PhaseEstimation
from ...protocols.swaps import Heterodyne, Homodyne, PhotonCounting
from ...protocols.weights import Filter, FilterChoice
from .densities import (
    AnyDistribution,
    ComplexDistribution,
    Distribution,
    PlaneSeries,
    from_atoms,
    from_series,
    of_scores,
    shifted,
    with_ideal,
)
from .ideal import ideal_distribution
from .joint import JointDistribution, joint_distribution

MAX_LISTED_ROUNDS = 20

TYPICAL_SQUARED_BIAS = 0.3
"""⟨X⟩² of a round, in guessing which terms of a characteristic function will matter."""

_BAND = 32
_MAX_FREQUENCIES = 2**15
_MAX_LATTICE_POINTS = 4096
# A term of the series is left out when it would move the cumulative distribution by less.
_NEGLIGIBLE_TERM = 3e-7
_PLANE_RADII = (9.0, 24.0)

Atoms = tuple[np.ndarray, np.ndarray]
"""Values, and their probabilities."""

Characteristic = Callable[[np.ndarray], np.ndarray]
"""E[exp(ikJ)] for an array of frequencies; the result may have further axes."""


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
) -> AnyDistribution: ...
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
    state: JointStateLike,
    *,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> AnyDistribution | JointDistribution:
    """The exact distribution of a record's values: what infinitely many shots would give.

    For J = Σ f_k X_k, the characteristic function E[exp(ikJ)] is the trace of the state after

        ρ → exp(ikf) M₀(ρ) + exp(−ikf) M₁(ρ)

    in each round, where M_b is the round's map for the recorded bit b, noise included. The
    distribution is its Fourier series (Abate and Whitt, Queueing Systems 10, 5 (1992)); up to 20
    rounds, every record is listed instead.

    Args:
        protocol: What is measured.
        state: The cavity's initial state.
        noise: The noise of the run, or a `Device` for its solved pulses.
        cutoff: Fock levels of the cavity. The default is the one that `run` would choose.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.

    Returns:
        A `Distribution`, or for heterodyne a `ComplexDistribution`. Its `ideal` is the ideal
        detector's distribution, and `ks_to_ideal()` the distance to it. For a `Joint`, a
        `JointDistribution` with the exact moments. An aimed protocol's is that of its log scores,
        and has no `ideal`.

    Example:
        >>> exact = qd.distribution(qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200)), qd.cat(2))
        >>> round(exact.var(), 3), round(exact.ks_to_ideal(), 3)
        (8.015, 0.024)
    """
    if isinstance(protocol, Joint):
        return joint_distribution(protocol, state, noise, cutoff, filter, vacuum_variance)
    protocol = check_protocol(protocol)
    state = check_state(state)
    model = check_noise(noise)
    chosen = check_filter(protocol, filter, model, vacuum_variance)
    settings = protocol.settings()
    if chosen is not None and settings is not None:
        cutoff = choose_cutoff([protocol], state, nearest_noise(model, protocol), cutoff)
        maps = round_maps(model.instruments(settings, cutoff))
        exact = _of_sum(maps, chosen, state.density_matrix(cutoff), protocol.has_phase)
    else:
        scale = quadrature_scale(vacuum_variance)
        try:
            atoms = _listed_values(protocol, state, model, cutoff, chosen, scale)
        except NoExactDistribution as reason:
            raise NoExactDistribution(f"{reason}; sample it with run") from None
        exact = _of_atoms(*atoms, scale * protocol.resolution)
    if protocol.measures == LOG_SCORE:
        return of_scores(exact)
    return with_ideal(exact, ideal_distribution(protocol, state, vacuum_variance=vacuum_variance))


def _listed_values(
    protocol: Protocol,
    state: State,
    model: RoundModel,
    cutoff: JointCutoffLike,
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


def _of_atoms(values: np.ndarray, probabilities: np.ndarray, step: float) -> AnyDistribution:
    if not np.iscomplexobj(values):
        return from_atoms(values.astype(float), probabilities, step)
    real, imag = (from_atoms(part, probabilities, step) for part in (values.real, values.imag))

    def evaluate(k: np.ndarray) -> np.ndarray:
        return np.array(
            [np.exp(1j * (each.conjugate() * values).real) @ probabilities for each in k]
        )

    return _in_plane(real, imag, evaluate, np.array([1, 1j]), (values, probabilities))


def _of_sum(
    maps: Sequence[RoundMap], chosen: Filter, rho: np.ndarray, has_phase: bool
) -> AnyDistribution:
    weights = chosen.weights
    offset = complex(chosen.offset)
    if not np.iscomplexobj(weights):
        return real_distributions(maps, chosen, [rho], counts=not has_phase)[0]
    (real,) = real_distributions(maps, Filter(weights.real, offset.real), [rho])
    (imag,) = real_distributions(maps, Filter(weights.imag, offset.imag), [rho])

    def evaluate(k: np.ndarray) -> np.ndarray:
        shift = np.exp(1j * (k.conj() * offset).real)
        return _characteristics(maps, weights, [rho], k)[:, 0] * shift

    atoms = None
    if np.count_nonzero(weights) <= MAX_LISTED_ROUNDS:
        values, probabilities = enumerate_values(maps, weights, rho)
        atoms = values + offset, probabilities
    return _in_plane(real, imag, evaluate, weights, atoms)


def real_distributions(
    maps: Sequence[RoundMap], chosen: Filter, rhos: Sequence[np.ndarray], *, counts: bool = False
) -> list[Distribution]:
    """That of a real J, for each state: from its listed values, a lattice or a Fourier series.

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
        furthest = _quadrature_reach(weights, maps[0].cutoff)
    half = max(furthest, 12 * variances.max() ** 0.5)
    limit = 1.02 * abs(weights).sum()
    low = max(min(means.min(), -offset) - half, -limit)
    length = min(max(means.max(), -offset) + half, limit) - low
    evaluate = partial(_characteristics, maps, weights, rhos)
    if unit := _lattice_unit(weights, length):
        found = _on_lattice(evaluate, weights, unit, low, length)
    else:
        series = _series_coefficients(evaluate, weights, length).T
        found = [
            from_series(coefficients, low, length, mean, variance)
            for coefficients, mean, variance in zip(series, means, variances, strict=True)
        ]
    return [
        shifted(each, offset, mean, variance)
        for each, mean, variance in zip(found, means.tolist(), variances.tolist(), strict=True)
    ]


def _quadrature_reach(weights: np.ndarray, cutoff: int) -> float:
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


def _in_plane(
    real: Distribution,
    imag: Distribution,
    evaluate: Characteristic,
    weights: np.ndarray,
    atoms: Atoms | None,
) -> ComplexDistribution:
    """`evaluate` is the characteristic function, and `weights` set the vacuum's width."""

    def series() -> PlaneSeries:
        margin = 0.7 * float(
            np.linalg.norm(weights)
        )  # room for the smoothing of a lumpy distribution
        low = complex(real.quantile(1e-6), imag.quantile(1e-6)) - margin * (1 + 1j)
        high = complex(real.quantile(1 - 1e-6), imag.quantile(1 - 1e-6)) + margin * (1 + 1j)
        return _plane_series(evaluate, weights, low, high - low)

    return ComplexDistribution(real, imag, series, atoms)


# From the characteristic function of a weighted sum of bits to its distribution


def _series_coefficients(
    characteristic: Characteristic, weights: np.ndarray, length: float
) -> np.ndarray:
    """The characteristic function at 2πm/length, for m from 0 until it no longer matters.

    With many rounds it dies after a few dozen terms. With few, or with nearly equal weights, J is
    lumpy and it revives; only the bands where that happens are computed.
    """
    bands: dict[int, np.ndarray] = {}
    wanted = {0, *(_likely_revivals(weights, length) // _BAND).tolist()}
    while wanted:
        m = (_BAND * np.array(sorted(wanted))[:, None] + np.arange(_BAND)).ravel()
        values = characteristic(2 * np.pi / length * m)
        sizes = abs(values).reshape(len(m), -1).max(axis=1) / (np.pi * np.maximum(m, 1))
        neighbours = set()
        for place, band in enumerate(sorted(wanted)):
            terms = slice(place * _BAND, (place + 1) * _BAND)
            bands[band] = values[terms]
            edges = {band - 1: sizes[terms][: _BAND // 2], band + 1: sizes[terms][_BAND // 2 :]}
            neighbours |= {near for near, edge in edges.items() if edge.max() > _NEGLIGIBLE_TERM}
        wanted = {b for b in neighbours - bands.keys() if 0 <= b < _MAX_FREQUENCIES // _BAND}
    missing = np.zeros_like(bands[0])
    coefficients = np.concatenate([bands.get(band, missing) for band in range(max(bands) + 1)])
    if len(coefficients) > _MAX_FREQUENCIES // 2:
        # The series has not ended; a slight blur keeps its steps from ringing.
        taper = np.exp(-8 * (np.arange(len(coefficients)) / _MAX_FREQUENCIES) ** 2)
        coefficients = (coefficients.T * taper).T
    return coefficients


def _likely_revivals(weights: np.ndarray, length: float) -> np.ndarray:
    """The terms that would matter if the bits were independent and fairly biased."""
    m = np.arange(1, _MAX_FREQUENCIES)
    squared = 1 / (np.pi * m) ** 2
    for weight in np.sort(abs(weights))[::-1]:
        squared *= 1 - (1 - TYPICAL_SQUARED_BIAS) * np.sin(2 * np.pi / length * m * weight) ** 2
        alive = squared > (10 * _NEGLIGIBLE_TERM) ** 2
        m = m[alive]
        squared = squared[alive]
    return m


def _lattice_unit(weights: np.ndarray, length: float) -> float | None:
    """A number of which all weights are whole multiples, if it leaves J few enough values."""
    smallest = abs(weights[weights != 0]).min()
    for divisor in range(1, 1 + min(64, int(2 * _MAX_LATTICE_POINTS * smallest / length))):
        multiples = weights * divisor / smallest
        if abs(multiples - np.rint(multiples)).max() < 1e-11:
            return float(smallest / divisor)
    return None


def _lattice_points(total: float, spacing: float, low: float, length: float) -> np.ndarray:
    """The values total + j·spacing that cover the window; an odd number of them."""
    first = np.floor((low - total) / spacing)
    return total + spacing * (first + np.arange(2 * int(length / spacing / 2) + 3))


def _on_lattice(
    characteristic: Characteristic, weights: np.ndarray, unit: float, low: float, length: float
) -> list[Distribution]:
    """One for each column of `characteristic`."""
    points = _lattice_points(weights.sum(), 2 * unit, low, length)
    k = np.pi / (unit * len(points)) * np.arange(len(points) // 2 + 1)
    spectra = (characteristic(k).T * np.exp(-1j * k * points[0])).conj()
    probabilities = np.maximum(np.fft.irfft(spectra, len(points)), 0)
    possible = abs(points) < abs(weights).sum() + unit
    step = 2 * abs(weights).max()
    return [from_atoms(points[possible], each[possible], step) for each in probabilities]


def _plane_series(
    characteristic: Characteristic, weights: np.ndarray, low: complex, size: complex
) -> PlaneSeries:
    """The two-dimensional density; coefficients may have further axes, as `characteristic` has."""
    # In units of the vacuum's width, a smooth density's spectrum ends before the first radius.
    widths = [np.linalg.norm(part) or 1.0 for part in (weights.real, weights.imag)]
    for radius in _PLANE_RADII:
        steps = 2 * np.pi / size.real, 2 * np.pi / size.imag
        counts = [int(radius / (step * width)) for step, width in zip(steps, widths, strict=True)]
        along_real = steps[0] * np.arange(-counts[0], counts[0] + 1)
        along_imag = steps[1] * np.arange(counts[1] + 1)
        distance = np.hypot(widths[0] * along_real[:, None], widths[1] * along_imag) / radius
        inside = distance <= 1
        values = characteristic((along_real[:, None] + 1j * along_imag)[inside])
        if abs(values[distance[inside] > 0.9]).max(initial=0) < 1e-5:
            break
    else:
        values = (values.T * np.exp(-8 * distance[inside] ** 2)).T
    coefficients = np.zeros((*inside.shape, *values.shape[1:]), complex)
    coefficients[inside] = values
    coefficients[:, 1:] *= 2  # the other half of the plane holds the complex conjugates
    return PlaneSeries(coefficients, (along_real, along_imag), low, size)
