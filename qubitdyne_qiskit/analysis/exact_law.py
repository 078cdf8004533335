"""The exact law of J, with no sampling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._support.progress import progress_bar
from ..model.instruments import RoundModel, nearest_noise, round_instruments
from ..model.noise import Noise, as_noise
from ..model.round_maps import RoundMap, characteristic, enumerate_values, moments, round_maps
from ..model.states import State, as_state
from ..protocols import phase_law as estimation
from ..protocols.cutoffs import choose_cutoff
from ..protocols.filters import Filter, FilterChoice, build_filter, check_filter, quadrature_scale
from ..protocols.interface import PhaseEstimation, PhotonCounting, Protocol, check_protocol
from ..protocols.phase_rules import quadrature_density
from .ideal_law import ideal_distribution
from .inversion import lattice_law, lattice_unit, plane_series, series_coefficients
from .laws import ComplexDistribution, Distribution, PlaneSeries, from_atoms, from_series

MAX_LISTED_ROUNDS = 20


def distribution(
    protocol: Protocol,
    state: Any,
    *,
    noise: Noise | RoundModel | None = None,
    cutoff: int | None = None,
    filter: FilterChoice = "mode_matched",
    vacuum_variance: float = 0.5,
) -> Any:
    """The exact law of a record's values: what infinitely many shots would give.

    Args:
        protocol: What is measured.
        state: The cavity's initial state.
        noise: The noise of the run, or a `Device` for its solved pulses.
        cutoff: Fock levels of the cavity. The default is the one that `run` would choose.
            Phase estimation's law needs none.
        filter: As for `Record.integrate`.
        vacuum_variance: As for `Record.integrate`.

    Returns:
        A `Distribution`, or for heterodyne a `ComplexDistribution`. Its `ideal` is the ideal
        detector's law, and `ks_to_ideal()` the distance to it.
    """
    protocol, state = check_protocol(protocol), as_state(state)
    if isinstance(protocol, PhaseEstimation):
        check_filter(protocol, filter, noise, vacuum_variance)
        return _estimation_law(protocol, state, noise, vacuum_variance)
    chosen = build_filter(protocol, filter, noise=noise, vacuum_variance=vacuum_variance)
    cutoff = choose_cutoff([protocol], state, nearest_noise(noise, protocol), cutoff)
    maps = round_maps(round_instruments(protocol, noise, cutoff))
    ideal = ideal_distribution(protocol, state, vacuum_variance=vacuum_variance)
    rho = state.density_matrix(cutoff)
    if np.iscomplexobj(chosen.weights):
        return _complex_law(maps, chosen, rho, ideal)
    law = real_law(maps, chosen, rho, counts=isinstance(protocol, PhotonCounting))
    return replace(law, ideal=ideal)


def _estimation_law(
    protocol: PhaseEstimation, state: State, noise: Any, vacuum_variance: float
) -> Distribution:
    if reason := estimation.obstacle(protocol, noise):
        raise ValueError(f"{reason}; sample it with run")
    noise, scale = as_noise(noise), quadrature_scale(vacuum_variance)
    x = estimation.grid(protocol, noise, state.cutoff + 4)
    density = quadrature_density(state, protocol.theta, x)
    values, probabilities = estimation.estimate_law(protocol, noise, x, density)
    spacing = (
        2 * np.pi / 2**protocol.rounds if protocol.strategy == "iterative" else 8 / protocol.rounds
    )
    law = from_atoms(
        scale * values, np.maximum(probabilities, 0), scale * spacing / protocol.epsilon
    )
    return replace(law, ideal=ideal_distribution(protocol, state, vacuum_variance=vacuum_variance))


def real_law(
    maps: Sequence[RoundMap], chosen: Filter, rho: np.ndarray, *, counts: bool = False
) -> Distribution:
    weights, offset = chosen.weights, chosen.offset.real
    if np.count_nonzero(weights) <= MAX_LISTED_ROUNDS:
        values, probabilities = enumerate_values(maps, weights, rho)
        return from_atoms(values + offset, probabilities, 2 * abs(weights).max() or 1.0)
    mean, variance = moments(maps, weights, rho)
    # J is a quadrature of a mode with fewer photons than the cutoff, unless noise adds more.
    furthest = len(rho) + 8 if counts else quadrature_reach(weights, len(rho))
    half, limit = max(furthest, 12 * variance**0.5), 1.02 * abs(weights).sum()
    low = max(min(mean, -offset) - half, -limit)
    length = min(max(mean, -offset) + half, limit) - low
    evaluate = partial(_characteristic, maps, weights, rho)
    if unit := lattice_unit(weights, length):
        law = lattice_law(evaluate, weights, unit, low, length)
    else:
        coefficients = series_coefficients(evaluate, weights, length)
        law = from_series(coefficients, low, length, mean, variance)
    return replace(law, _points=law._points + offset, _mean=mean + offset, _variance=variance)


def quadrature_reach(weights: np.ndarray, cutoff: int) -> float:
    """A size that Σ weights·X stays below for every state within the cutoff."""
    return float(np.sqrt(2 * weights @ weights) * (np.sqrt(2 * cutoff + 1) + 5))


def _characteristic(
    maps: Sequence[RoundMap], weights: np.ndarray, rho: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    with progress_bar("Exact distribution", len(frequencies)) as advance:
        return characteristic(maps, weights, frequencies, rho, advance)


def _complex_law(
    maps: Sequence[RoundMap], chosen: Filter, rho: np.ndarray, ideal: ComplexDistribution
) -> ComplexDistribution:
    weights, offset = chosen.weights, complex(chosen.offset)
    real = replace(real_law(maps, Filter(weights.real, offset.real), rho), ideal=ideal.real)
    imag = replace(real_law(maps, Filter(weights.imag, offset.imag), rho), ideal=ideal.imag)

    def series() -> PlaneSeries:
        margin = 0.7 * float(np.linalg.norm(weights))  # room for the smoothing of a lumpy law
        low = complex(real.quantile(1e-6), imag.quantile(1e-6)) - margin * (1 + 1j)
        high = complex(real.quantile(1 - 1e-6), imag.quantile(1 - 1e-6)) + margin * (1 + 1j)

        def shifted(k: np.ndarray) -> np.ndarray:
            return _characteristic(maps, weights, rho, k) * np.exp(1j * (k.conj() * offset).real)

        return plane_series(shifted, weights, low, high - low)

    atoms = None
    if np.count_nonzero(weights) <= MAX_LISTED_ROUNDS:
        values, probabilities = enumerate_values(maps, weights, rho)
        atoms = values + offset, probabilities
    return ComplexDistribution(real, imag, series, atoms, ideal)
