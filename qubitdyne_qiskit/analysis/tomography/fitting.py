"""`reconstruct`: choosing the detector's model, fitting, and checking the fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..._support.memory import require_memory
from ..._support.progress import progress_bar
from ...model.checks import check_choice, check_integer, check_positive, read_only, shown, warn
from ...model.instruments import RoundModel, check_noise
from ...model.noise import Noise
from ...model.protocols import PhotonCounting
from ...records.quadratures import Quadratures, check_efficiency
from ...records.record import Record
from .. import response
from .exact_detector import observe_records
from .goodness import assess
from .ideal_detector import observe_quadratures
from .low_rank import low_rank_parameters, solve_low_rank
from .objectives import METHODS, Objective
from .observations import Observations
from .result import Reconstruction
from .solver import Solution, fitted_parameters, solve

MAX_TOMOGRAPHY_CUTOFF = 100
_LARGEST_CHOSEN_CUTOFF = 48
_PILED_WEIGHT = 0.01
_TYPICAL_ITERATIONS = 12

Data = Record | Quadratures


def reconstruct(
    records: Data | Iterable[Data],
    *,
    cutoff: int | None = None,
    noise: Noise | RoundModel | None = None,
    detector: str | None = None,
    efficiency: float | str | None = None,
    rank: int | None = None,
    method: str = "maximum_likelihood",
    tolerance: float = 0.01,
    max_iterations: int = 200,
) -> Reconstruction:
    """The cavity's density matrix, from homodyne data at several angles or from heterodyne data.

    Args:
        records: A `Record` or `Quadratures`, or any number of them.
        cutoff: Fock levels of the result, at most 100. The default follows the data's spread.
        noise: The `Noise` or `Device` that the records were taken under. The default is their own.
        detector: "exact", the default for records, is the POVM of their rounds under the noise.
            "ideal" is ordinary homodyne or heterodyne detection of their values.
        efficiency: What the ideal detector compensates for. For records the default is 1, and
            "auto" computes it from the noise; `Quadratures` have their own.
        rank: The largest rank that the state is assumed to have; 1 declares it pure.
        method: "maximum_likelihood", or the paper's "least_squares" on the histograms.
        tolerance: How many nats short of the optimum the fit may stop. One standard deviation of
            a parameter is half a nat.
        max_iterations: After these the fit stops, and says that it has not converged.
    """
    data = listed_data(records)
    method = check_choice("method", method, METHODS)
    tolerance = check_positive("tolerance", tolerance)
    max_iterations = check_integer("max_iterations", max_iterations, 1, 100_000)
    if cutoff is not None:
        cutoff = check_integer("cutoff", cutoff, 2, MAX_TOMOGRAPHY_CUTOFF)
    if rank is not None:
        rank = check_integer("rank", rank, 1, cutoff or MAX_TOMOGRAPHY_CUTOFF)
    model = _Model(data, noise, detector, efficiency)

    levels = cutoff or max(model.likely_cutoff(), rank or 0)
    while True:
        require_memory(70 * levels**4, f"tomography at cutoff {levels}", "use a smaller cutoff")
        observations = model.observe(levels)
        objective = METHODS[method].of(observations)
        with progress_bar("Fit", _TYPICAL_ITERATIONS) as advance:
            solution = solve(objective, tolerance, max_iterations, advance)
        if cutoff or levels >= _LARGEST_CHOSEN_CUTOFF or _top_weight(solution.rho) <= _PILED_WEIGHT:
            break
        levels = min(levels * 3 // 2, _LARGEST_CHOSEN_CUTOFF)

    rank = None if rank == levels else rank
    refit = partial(_fit, rank=rank, tolerance=tolerance, max_iterations=max_iterations)
    if rank is None:
        parameters = fitted_parameters(objective, solution.rho)
    else:
        solution = solve_low_rank(objective, solution.rho, rank, tolerance, max_iterations)
        parameters = low_rank_parameters(objective, solution.rho, rank)
    fit = Reconstruction(
        read_only(solution.rho),
        rank,
        solution.converged,
        solution.gap,
        assess(observations, solution.rho, parameters),
        method,
        model.description,
        observations,
        objective,
        refit,
    )
    _warn_of_doubts(fit, observations)
    return fit


def _fit(objective: Objective, rank: int | None, tolerance: float, max_iterations: int) -> Solution:
    solution = solve(objective, tolerance, max_iterations)
    if rank is None:
        return solution
    return solve_low_rank(objective, solution.rho, rank, tolerance, max_iterations)


def listed_data(given: Any) -> list[Data]:
    many = isinstance(given, Iterable) and not isinstance(given, str | np.ndarray)
    data = list(given) if many else [given]
    if not data:
        raise ValueError("records is empty; give at least one Record or Quadratures")
    for each in data:
        if not isinstance(each, Data):
            raise TypeError(
                f"records must be Records or Quadratures, got {shown(each)}; open a file with "
                "load or read_quadratures, and wrap arrays in Quadratures(values, phases)"
            )
        if isinstance(each, Record) and isinstance(each.protocol, PhotonCounting):
            raise ValueError("photon counting has no phase; use homodyne or heterodyne records")
    return data


def as_quadratures(data: Data, efficiency: float | None = None) -> Quadratures:
    if isinstance(data, Record):
        theta = data.protocol.theta  # type: ignore[attr-defined]
        return Quadratures(data.values, theta, efficiency=efficiency or 1.0)
    return (
        data if efficiency is None else Quadratures(data.values, data.phases, efficiency=efficiency)
    )


class _Model:
    """Which detector each piece of data is taken to come from."""

    def __init__(self, data: list[Data], noise: Any, detector: str | None, efficiency: Any) -> None:
        records = [each for each in data if isinstance(each, Record)]
        if detector is None:
            detector = "exact" if records else "ideal"
        exact = check_choice("detector", detector, ("exact", "ideal")) == "exact"
        if not records and (exact or noise is not None):
            raise ValueError(
                "noise and the exact detector describe qubitdyne records, and these are plain "
                "quadratures; give them an efficiency"
            )
        if exact and efficiency is not None:
            raise ValueError(
                'efficiency goes with detector="ideal"; the exact one takes its losses from noise'
            )
        automatic = isinstance(efficiency, str) and check_choice("efficiency", efficiency, ["auto"])
        if efficiency is not None and not automatic:
            efficiency = check_efficiency(efficiency)
        self.noise = None if noise is None else check_noise(noise)
        if (exact or automatic) and any(not (self.noise or r.noise) for r in records):
            warn(
                "a record does not say what noise it was taken under, so none is assumed; give "
                "noise= (Noise() for none)"
            )
        self.exact = records if exact else []
        self.ideal = [each for each in data if not (exact and isinstance(each, Record))]
        if automatic:
            self.ideal = [
                as_quadratures(each, self._efficiency(each)) if isinstance(each, Record) else each
                for each in self.ideal
            ]
        self.quadratures = [
            as_quadratures(q, None if automatic else efficiency) for q in self.ideal
        ]

    def _noise_of(self, record: Record) -> Any:
        return self.noise or record.noise or Noise()

    def _efficiency(self, record: Record) -> float:
        return _weak_signal_efficiency(record.protocol, self._noise_of(record))

    @property
    def description(self) -> str:
        parts = {
            f"exact, under {noise if isinstance(noise, Noise) else f'the {noise.kind} device'}"
            for noise in map(self._noise_of, self.exact)
        }
        parts |= {f"ideal, at efficiency {each.efficiency:.3g}" for each in self.quadratures}
        return "; ".join(sorted(parts))

    def observe(self, cutoff: int) -> list[Observations]:
        exact = observe_records(self.exact, [self._noise_of(r) for r in self.exact], cutoff)
        return exact + [observe_quadratures(each, cutoff) for each in self.quadratures]

    def likely_cutoff(self) -> int:
        """Past the level whose turning point the widest 0.1 % of the samples reach."""
        reach = 0.0
        for each in self.quadratures + [as_quadratures(record) for record in self.exact]:
            vacuum, added = (3.7, 1.2) if each.phases is None else (2.3, 0.0)
            excess = max(np.quantile(abs(each.values), 0.999) - vacuum, 0)
            reach = max(reach, excess / np.sqrt(each.efficiency) + vacuum - added)
        cutoff = reach**2 / 2 + 4
        if cutoff > _LARGEST_CHOSEN_CUTOFF:
            raise ValueError(
                f"the values reach {reach:.3g}, which would take about {cutoff:.0f} Fock levels. "
                "If they are in other units, give vacuum_variance or a vacuum trace; if not, give "
                f"the cutoff (at most {MAX_TOMOGRAPHY_CUTOFF})"
            )
        return int(cutoff)


@cache
def _weak_signal_efficiency(protocol: Any, noise: Any) -> float:
    return min(response.efficiency(protocol, noise=noise, cutoff=6, filter="mode_matched"), 1.0)


def _top_weight(rho: np.ndarray) -> float:
    """In the last two levels, since a state of one parity leaves every other level empty."""
    return float(rho.diagonal().real[-2 if len(rho) > 6 else -1 :].sum())


def _warn_of_doubts(fit: Reconstruction, observations: Sequence[Observations]) -> None:
    if not fit.converged:
        warn(
            f"the fit has not converged, and may be {fit.gap:.2g} nats short of the optimum; "
            "raise max_iterations"
        )
    if (top := _top_weight(fit.rho)) > _PILED_WEIGHT:
        warn(
            f"{top:.1%} of the state is piled at the top of cutoff {fit.cutoff}; raise the cutoff, "
            "and check the scale of the values"
        )
    phases = [each.phases for each in observations if each.phases is not None]
    if len(phases) == len(observations):
        # Coherences whose distances from the diagonal add up to twice the angles look alike.
        needed = max(int(np.searchsorted(np.cumsum(fit.photon_distribution), 0.95)) + 1, 3)
        if (angles := _useful_angles(np.concatenate(phases))) < needed:
            warn(
                f"too few angles: a state that fills {needed} Fock levels needs as many, spread "
                f"over π, and these data are worth {angles}; other states may fit them equally well"
            )
    if fit.goodness.rejected:
        suspects = "the noise model, the efficiency, the scale, the phases and the cutoff"
        if fit.rank:
            suspects = f"the assumed rank, {suspects}"
        warn(f"the data reject the fit (p = {fit.goodness.p_value:.1g}); check {suspects}")


def _useful_angles(phases: np.ndarray) -> int:
    """The distinct ones modulo π; fewer if they leave a wide gap."""
    phases = np.sort(phases % np.pi)
    gaps = np.diff(phases, append=phases[0] + np.pi)
    return int(min((gaps > 1e-4).sum(), 2 * np.pi / gaps.max()))
