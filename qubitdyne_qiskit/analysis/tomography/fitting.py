"""`reconstruct`: checking the request, and choosing the cutoff."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ...model.checks import check_choice, check_integer, check_positive
from ...model.round_models import NoiseLike
from ...protocols.joint import JointCutoffLike, JointNoiseLike
from ...records.joint_record import JointRecord
from ..calibration.efficiency import Estimate
from ..correlations.joint_data import are_joint
from ..correlations.pair_fits import fit_pair
from ..correlations.pair_reconstruction import JointReconstruction
from ..measured_data import Data, listed_data
from ..quantities import top_weight
from .detectors import LARGEST_CHOSEN_CUTOFF, MAX_TOMOGRAPHY_CUTOFF, Detectors
from .doubts import PILED_WEIGHT, warn_of_doubts
from .estimation import Estimator, Fit
from .objectives import METHODS, Likelihood, Objective
from .observations import lowest_levels
from .reconstruction import Reconstruction
from .sensitivity import Sensitivity
from .solver import solve

_NOTICEABLE_SHOTS = 10
_CLEARLY_BETTER = 2.0  # nats


class _Options(TypedDict, total=False):
    detector: str | None
    efficiency: float | str | Estimate | None
    rank: int | None
    method: str
    tolerance: float
    max_iterations: int


@overload
def reconstruct(
    records: Data | Iterable[Data],
    *,
    cutoff: int | None = None,
    noise: NoiseLike | None = None,
    **options: Unpack[_Options],
) -> Reconstruction: ...
@overload
def reconstruct(
    records: JointRecord | Iterable[JointRecord],
    *,
    cutoff: JointCutoffLike = None,
    noise: JointNoiseLike = None,
    **options: Unpack[_Options],
) -> JointReconstruction: ...
def reconstruct(
    records: Any,
    *,
    cutoff: Any = None,
    noise: Any = None,
    detector: str | None = None,
    efficiency: float | str | Estimate | None = None,
    rank: int | None = None,
    method: str = "maximum_likelihood",
    tolerance: float = 0.01,
    max_iterations: int = 200,
) -> Reconstruction | JointReconstruction:
    """The cavity's density matrix, from homodyne data at several angles or from heterodyne data.

    The shots are sorted into bins i, each with an effect E_i that the detector's model gives, and ρ
    maximises Σ_i count_i·log tr(E_i ρ) over all density matrices.

    Args:
        records: A `Record` or `Quadratures`, or any number of them. `JointRecord`s of two cavities
            give their joint state, and may have a `cutoff` and a `noise` for each.
        cutoff: Fock levels of the result, at most 100. The default is as many as the data call for.
        noise: The `Noise`, `Device` or `Calibration` that the records were taken under. The default
            is their own. A calibration's errors go into the intervals and the tests.
        detector: "exact", the default for records, is the POVM of their rounds under the noise.
            "ideal" is ordinary homodyne or heterodyne detection of their values.
        efficiency: What the ideal detector compensates for. For records the default is 1, and
            "auto" computes it from the noise; `Quadratures` have their own. What
            `calibrate_efficiency` returns brings its error with it.
        rank: The largest rank that the state is assumed to have; 1 declares it pure.
        method: "maximum_likelihood", or the paper's "least_squares" on the histograms.
        tolerance: How many nats short of the optimum the fit may stop. One standard deviation of
            a parameter is half a nat.
        max_iterations: After these the fit stops, and says that it has not converged.

    Returns:
        The state, with tests of the fit and intervals. Printing it gives a summary.

    Example:
        >>> coupling = qd.Coupling.constant(0.5, 12)
        >>> protocols = [qd.Homodyne(coupling, k * np.pi / 4) for k in range(4)]
        >>> records = qd.run(protocols, qd.fock(1), shots=2000, seed=1)
        >>> fit = qd.reconstruct(records, cutoff=4)
        >>> fit.rho.shape, round(fit.fidelity(qd.fock(1)), 1)
        ((4, 4), 1.0)
    """
    method = check_choice("method", method, METHODS)
    tolerance = check_positive("tolerance", tolerance)
    max_iterations = check_integer("max_iterations", max_iterations, 1, 100_000)
    records = list(records) if isinstance(records, Iterator) else records
    if are_joint(records):
        if detector not in (None, "exact") or efficiency or METHODS[method] is not Likelihood:
            raise ValueError("two cavities are fitted by maximum likelihood and the exact detector")
        estimator = Estimator(method, rank, tolerance, max_iterations)
        return JointReconstruction(fit_pair(records, cutoff, noise, estimator))
    data = listed_data(records)
    if cutoff is not None:
        cutoff = check_integer("cutoff", cutoff, 2, MAX_TOMOGRAPHY_CUTOFF)
    if rank is not None:
        rank = check_integer("rank", rank, 1, cutoff or MAX_TOMOGRAPHY_CUTOFF)
    detectors = Detectors(data, noise, detector, efficiency)

    cutoff = cutoff or max(_chosen_cutoff(detectors), rank or 0)
    estimator = Estimator(method, None if rank == cutoff else rank, tolerance, max_iterations)
    fit = Fit(detectors, cutoff, estimator)
    warn_of_doubts(fit)
    return Reconstruction(fit)


def _chosen_cutoff(detectors: Detectors) -> int:
    """Raised while its top levels are in use, and more levels fit better by Akaike's criterion."""
    levels = detectors.likely_cutoff()
    likelihood = Likelihood.of(detectors.observe(levels))
    rho = _rough_fit(likelihood)
    noticeable = min(_NOTICEABLE_SHOTS / likelihood.samples, PILED_WEIGHT)
    while levels < LARGEST_CHOSEN_CUTOFF and top_weight(rho) > noticeable:
        more = min(levels * 3 // 2, LARGEST_CHOSEN_CUTOFF)
        # Likelihoods can be compared on the same bins only.
        wide = Likelihood.of(detectors.observe(more))
        narrow = replace(wide, effects=lowest_levels(wide.effects, levels))
        rho = _rough_fit(wide)
        if _akaike(wide, rho) > _akaike(narrow, _rough_fit(narrow)) - _CLEARLY_BETTER:
            break
        levels = more
    return levels


def _rough_fit(likelihood: Objective) -> np.ndarray:
    return solve(likelihood, tolerance=0.1, max_iterations=200).rho


def _akaike(likelihood: Objective, rho: np.ndarray) -> float:
    """−log-likelihood + parameters."""
    return likelihood.value(rho) + Sensitivity.at(likelihood, rho).parameters
