"""What a run will do to the cavity, worked out before any shot is taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.checks import read_only, warn
from ..model.evolution import average_evolution
from ..model.instruments import RoundModel, nearest_noise
from ..model.noise import Noise, rate
from ..model.states import State, as_state
from .cutoffs import choose_cutoff, distinct_evolutions
from .filters import collection_efficiency, qubit_contrast
from .interface import (
    PhaseEstimation,
    PhotonCounting,
    Protocol,
    SwapProtocol,
    check_protocol,
    schedule,
)
from .phase_rules import suggest_epsilon, weight_outside

# The paper works near 0.1 and 0.05; past these, J is visibly not an ideal detector's.
_BAD_EXCITATION = 0.25
_BAD_PHOTONS_LEFT = 0.25
_BAD_FRACTION_LEFT = 0.25
_BAD_WRAPPED_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Preview:
    """The figures that say whether a protocol suits a state.

    Attributes:
        excitation: The qubit's excitation probability in each round, shape (rounds,).
        photons: The mean photon number at the start and after each round, shape (rounds + 1,).
        collection_efficiency: The share of a weak field's signal that reaches the qubit, and is
            neither lost nor left behind. It tends to φ²/(φ² + T/T₁) for a long, weak coupling.
            Phase estimation collects nothing, and has NaN here.
        qubit_efficiency: η_q, from readout error and qubit decoherence.
        duration: Of one shot, in seconds.
        cutoff: The Fock levels that the run uses.
    """

    excitation: np.ndarray
    photons: np.ndarray
    collection_efficiency: float
    qubit_efficiency: float
    duration: float
    cutoff: int

    @property
    def max_excitation(self) -> float:
        return float(self.excitation.max())

    @property
    def photons_left(self) -> float:
        return float(self.photons[-1])

    @property
    def efficiency(self) -> float:
        """The efficiency of quadrature detection for a weak field, with the matched filter."""
        return self.collection_efficiency * self.qubit_efficiency

    def __repr__(self) -> str:
        size = (
            f"{len(self.excitation)} rounds in {self.duration * 1e6:.4g} µs, cutoff {self.cutoff}"
        )
        if np.isnan(self.collection_efficiency):
            return f"{size}\nphotons go from {self.photons[0]:.3g} to {self.photons_left:.3g}"
        return (
            f"{size}\nlargest qubit excitation {self.max_excitation:.3g}\n"
            f"photons left {self.photons_left:.3g} of {self.photons[0]:.3g}\n"
            f"efficiency {self.efficiency:.3f} (collection {self.collection_efficiency:.3f}, "
            f"qubit {self.qubit_efficiency:.3f})"
        )


def preview(
    protocol: Protocol,
    state: Any,
    *,
    noise: Noise | RoundModel | None = None,
    cutoff: int | None = None,
) -> Preview:
    """The largest qubit excitation, the photons left, the efficiency and the duration of a run.

    It warns when the paper's two conditions, a rarely excited qubit and an emptied cavity, are
    badly broken. For a `Device` as `noise` the figures are estimates, with no pulse solved; see
    `error_budget` for exact ones.
    """
    state, noise = as_state(state), nearest_noise(noise, check_protocol(protocol))
    cutoff = choose_cutoff([protocol], state, noise, cutoff)
    result = compute_preview(protocol, state, noise, cutoff)
    _warn_of([(protocol, result)], state)
    return result


def check_conditions(
    protocols: Sequence[Protocol], state: State, noise: Noise, cutoff: int
) -> None:
    """Give one warning if any of the protocols badly breaks the paper's conditions."""
    distinct = distinct_evolutions(protocols)
    _warn_of([(p, compute_preview(p, state, noise, cutoff)) for p in distinct], state)


def compute_preview(protocol: Protocol, state: State, noise: Noise, cutoff: int) -> Preview:
    if isinstance(protocol, SwapProtocol):
        rho, n = state.density_matrix(cutoff), np.arange(cutoff)
        excitation, photons = [], [rho.diagonal().real @ n]
        for probability, populations in average_evolution(schedule(protocol), rho, noise):
            excitation.append(probability)
            photons.append(populations @ n)
        collection = collection_efficiency(protocol.coupling.angles, noise)
    else:
        excitation, photons, collection = [0.5] * protocol.rounds, [state.mean_photons], np.nan
        kept = np.exp(-noise.round_time * rate(noise.cavity_t1))
        for setting in schedule(protocol):
            pumped = photons[-1] + setting.angle**2 / 8
            photons.append(kept * pumped + (1 - kept) * noise.thermal_photons)
    return Preview(
        excitation=read_only(np.array(excitation)),
        photons=read_only(np.array(photons)),
        collection_efficiency=collection,
        qubit_efficiency=qubit_contrast(noise) ** 2,
        duration=protocol.rounds * noise.round_time,
        cutoff=cutoff,
    )


def _warn_of_wrapping(protocol: PhaseEstimation, state: State) -> bool:
    wrapped = np.interp(np.pi / protocol.epsilon, *weight_outside(state, protocol.theta))
    if wrapped > _BAD_WRAPPED_WEIGHT:
        warn(
            f"{wrapped:.2g} of the state lies beyond ±pi/epsilon = "
            f"±{np.pi / protocol.epsilon:.3g} and will wrap around; "
            f"use epsilon {suggest_epsilon(state):g}"
        )
    return bool(wrapped > _BAD_WRAPPED_WEIGHT)


def _warn_of(previews: Sequence[tuple[Protocol, Preview]], state: State) -> None:
    any(_warn_of_wrapping(p, state) for p, _ in previews if isinstance(p, PhaseEstimation))
    previews = [each for each in previews if isinstance(each[0], SwapProtocol)]
    if not previews:
        return
    problems = []
    # A count is right at any coupling, since a round takes one photon at most.
    excitation = max(
        (p.max_excitation for protocol, p in previews if not isinstance(protocol, PhotonCounting)),
        default=0.0,
    )
    if excitation > _BAD_EXCITATION:
        problems.append(
            f"the qubit's excitation probability reaches {excitation:.2f} and should stay near "
            "0.1 (use smaller angles)"
        )
    fullest = max((p for _, p in previews), key=lambda p: p.photons_left)
    left, initial = fullest.photons_left, fullest.photons[0]
    if left > _BAD_PHOTONS_LEFT or (initial > 0.01 and left > _BAD_FRACTION_LEFT * initial):
        problems.append(
            f"{left:.2g} of {initial:.2g} photons stay in a cavity that should end nearly empty "
            "(use more rounds; see Coupling.until_empty)"
        )
    if problems:
        warn("the values will not follow an ideal detector: " + ", and ".join(problems))
