"""The fit of one cavity, and the ways in which it may mislead."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import pdtrc

from ...model.checks import check_integer
from ...model.operators import to_matrix
from ...model.round_models import Noise
from ...model.states import filled_levels
from ...protocols.interface import LOG_SCORE
from .. import quantities
from ..calibration.goodness import suspect
from ..measurement.effects import lowest_levels
from ..measurement.model import Measurement
from ..measurement.observations import Outcomes
from .cutoffs import MAX_TOMOGRAPHY_CUTOFF, PILED_WEIGHT, chosen_cutoff
from .fits import Estimator, Fit
from .goodness import Statistics
from .objectives import Likelihood, Objective, hessian_of
from .sensitivity import Trough, clearest_trough

_LEVELS_CHECKED = 8
_TELLING_CHI_SQUARED = 25.0  # five standard deviations
_OUTLIER_CHANCE = 1e-4


class CavityFit(Fit):
    """The fit of one cavity."""

    @classmethod
    def of(cls, measurement: Measurement, cutoff: int | None, estimator: Estimator) -> CavityFit:
        """At this cutoff, or else at as many levels as the data call for."""
        if cutoff is not None:
            cutoff = check_integer("cutoff", cutoff, 2, MAX_TOMOGRAPHY_CUTOFF)
        estimator = estimator.checked(cutoff or MAX_TOMOGRAPHY_CUTOFF)
        cutoff = cutoff or max(chosen_cutoff(measurement), estimator.rank or 0)
        return cls(measurement, [measurement.observe(cutoff)], estimator.checked(cutoff))

    @property
    def outcomes(self) -> Outcomes:
        """Its shots."""
        return self.seen[0]

    @property
    def cutoff(self) -> int:
        """Its Fock levels."""
        return self.outcomes.levels

    @cached_property
    def negative_log_likelihood(self) -> float:
        """The mean over the samples of −log(probability density)."""
        total = sum(each.log_likelihood(self.solution.rho) for each in self.outcomes.settings)
        return -total / self.outcomes.shots

    @cached_property
    def trough(self) -> Trough:
        """Where the Wigner function is most surely negative."""
        shifts = [(up.rho - down.rho) / 2 for down, up in self.refits(1)]
        missed = self.measurement.misfit * np.sqrt(self.measurement.shots)
        return clearest_trough(*self._likeliest, shifts, missed)

    def simulated(self, rho: np.ndarray, rng: np.random.Generator) -> Likelihood:
        settings = []
        for histogram in self.outcomes.histograms:
            expected = histogram.expected(rho)
            counts = rng.multinomial(histogram.shots, expected / expected.sum())
            settings.append((histogram.bins.effects[counts > 0], counts[counts > 0]))
        return Likelihood.stacked(settings)

    def _objective(self, seen: Sequence[Outcomes], kind: type[Objective]) -> Objective:
        return kind.of(seen[0])

    def _tested(self, seen: Sequence[Outcomes]) -> Statistics:
        return Statistics(seen[0].views, seen[0].moments)

    def _diagnose(self) -> Iterator[str | None]:
        return (doubt(self) for doubt in (_piled, _underdetermined, _outliers, _rejected))


def _piled(fit: CavityFit) -> str | None:
    top = quantities.top_weight(fit.solution.rho)
    if top <= PILED_WEIGHT:
        return None
    return (
        f"{top:.1%} of the state is piled at the top of cutoff {fit.cutoff}; raise the cutoff, "
        "and check the scale of the values"
    )


def _underdetermined(fit: CavityFit) -> str | None:
    filled = filled_levels(quantities.photon_distribution(fit.solution.rho), 0.95)
    if any(record.protocol.measures == LOG_SCORE for record in fit.measurement.records):
        return _aimed_too_narrowly(fit, min(max(filled + 1, 3), _LEVELS_CHECKED, fit.cutoff))
    settings = fit.outcomes.settings
    phases = [each.phases for each in settings if each.phases is not None]
    if len(phases) == len(settings):
        # Coherences whose distances from the diagonal add up to twice the angles look alike.
        angles = _useful_angles(np.concatenate(phases))
        needed = max(filled, 3)
        if angles < needed:
            return (
                f"too few angles: a state that fills {needed} Fock levels needs as many, spread "
                f"over pi, and these data are worth {angles}; other states may fit equally well"
            )
    if fit.estimator.rank or _determine(fit.outcomes, min(filled, _LEVELS_CHECKED)):
        return None
    return (
        f"these measurements cannot tell all states of {filled} Fock levels apart, so others "
        "may fit equally well; use more rounds"
    )


def _aimed_too_narrowly(fit: CavityFit, levels: int) -> str | None:
    """Aimed rounds often see a coherence only faintly, so their rank would say nothing."""
    if _least_contrast(fit.outcomes, levels) > _TELLING_CHI_SQUARED:
        return None
    return (
        f"these shots cannot tell all states of {levels} Fock levels apart, since aimed rounds "
        "test one state. A high fidelity to it is well measured, but other states may fit equally "
        "well; add records of plain angles, from Homodyne(coupling).at_angles, or more shots"
    )


def _least_contrast(outcomes: Outcomes, levels: int) -> float:
    """χ² between the counts of two orthogonal states, along the direction that is seen worst."""
    effects = lowest_levels(outcomes.effects, levels)
    mixed = effects @ np.eye(levels).ravel() / levels
    information = hessian_of(effects, outcomes.shots / np.maximum(mixed, 1e-12))
    sizes, directions = np.linalg.eigh(information)
    # The two states are the positive and the negative part of that direction, each of trace 1.
    trace_norm = abs(np.linalg.eigvalsh(to_matrix(directions[:, 0]))).sum()
    return float(sizes[0] * (2 / trace_norm) ** 2)


def _useful_angles(phases: np.ndarray) -> int:
    """The distinct ones modulo π; fewer if they leave a wide gap."""
    phases = np.sort(phases % np.pi)
    gaps = np.diff(phases, append=phases[0] + np.pi)
    return int(min((gaps > 1e-4).sum(), 2 * np.pi / gaps.max()))


def _determine(outcomes: Outcomes, levels: int) -> bool:
    """Whether the effects span the operators on the lowest levels."""
    histograms = outcomes.histograms
    effects = np.concatenate([lowest_levels(each.bins.effects, levels) for each in histograms])
    return bool(np.linalg.matrix_rank(effects, rtol=1e-6) == levels**2)


def _outliers(fit: CavityFit) -> str | None:
    views = fit.outcomes.views
    far = sum(int(view.counts[-1]) for view in views)
    allowed = sum(view.expected(fit.solution.rho)[-1] for view in views)
    if not far or pdtrc(far - 1, allowed) >= _OUTLIER_CHANCE:
        return None
    return (
        f"{far:,} of the samples lie far beyond the fitted state and pull it upwards; remove "
        "them if they are glitches or placeholders, or else raise the cutoff"
    )


def _rejected(fit: CavityFit) -> str | None:
    if not fit.rejected:
        return None
    suspects = "the noise model, the efficiency, the scale, the phases and the cutoff"
    if fit.estimator.rank:
        suspects = f"the assumed rank, {suspects}"
    records = fit.measurement.records
    rejected = "the data reject the fit at the 0.1 % level"
    likeliest = suspect(records, fit.solution.rho)
    if not likeliest:
        return f"{rejected}; check {suspects}"
    whose = "the noise's" if isinstance(records[0].noise, Noise) else "the nearest Noise's"
    return (
        f"{rejected}; of {whose} parameters, the likeliest cause is {likeliest}. See it with "
        f"plot.by_round, measure it with calibrate, and check {suspects}"
    )
