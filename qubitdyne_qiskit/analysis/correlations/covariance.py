"""The measured covariance matrix of the cavities' quadratures."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._support.display import with_doubts
from ...model.checks import check_integer, noting_warnings, read_only, warn
from ...protocols.filters import quadrature_scale
from ...protocols.joint import JointCutoffLike, JointNoiseLike, joint_cutoffs
from ...records.joint_record import JointRecord
from ..measurement.data import QUOTED_DRIFT
from ..measurement.model import Measurement
from ..tomography.cutoffs import LARGEST_CHOSEN_CUTOFF, PhotonNumbers
from .moments import MomentFit

MAX_COVARIANCE_CAVITIES = 16
_FEWEST_SHOTS = 100
_PILED_WEIGHT = 0.003


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """What `covariance` returns. Printing it gives a table.

    Attributes:
        names: The quadratures r_i in order: "x0", "p0", "x1", "p1", ...
        means: ⟨r_i⟩.
        mean_errors: Their standard errors, as `errors`.
        matrix: V_ij = ⟨r_i r_j + r_j r_i⟩/2 − ⟨r_i⟩⟨r_j⟩. It is not forced to be a state's, so
            shot noise can take it slightly past the uncertainty relation.
        statistical: The standard error of each entry from shot noise.
        systematic: That from a calibration's errors; zero if the detector is assumed exact.
        bias: An estimate, meant to be generous, of how far each entry may be off because the
            settings see the quadratures only in part. Homodyne with strong rounds has the most.
            It includes any readout cross-talk that the bits show, and a calibration's misfit.
        shots: Of all the records.
        vacuum_variance: The unit of `matrix`.
        doubts: What speaks against the data or the detector. Each was given as a warning.

    Example:
        >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
        >>> found = qd.covariance(qd.run(joint, [qd.fock(0)] * 2, 20_000, seed=1))
        >>> found.names, found.matrix.diagonal().round(1)
        (['x0', 'p0', 'x1', 'p1'], array([0.5, 0.5, 0.5, 0.5]))
    """

    names: list[str]
    means: np.ndarray
    mean_errors: np.ndarray
    matrix: np.ndarray
    statistical: np.ndarray
    systematic: np.ndarray
    bias: np.ndarray
    shots: int
    vacuum_variance: float
    doubts: tuple[str, ...] = ()

    @property
    def errors(self) -> np.ndarray:
        """√(statistical² + systematic² + bias²), for each entry of `matrix`."""
        return np.sqrt(self.statistical**2 + self.systematic**2 + self.bias**2)

    def __repr__(self) -> str:
        def cell(value: float, error: float) -> str:
            return f"{round(value, 3) + 0:9.3f} ±{error:6.3f}"

        lines = [
            f"Quadratures before the measurement, from {self.shots:,} shots; the vacuum's variance "
            f"is {self.vacuum_variance:g}",
            f"{'':4}" + "".join(f"{name:>9}{'':8}" for name in ("mean", *self.names)).rstrip(),
        ]
        for i, name in enumerate(self.names):
            row = "".join(map(cell, self.matrix[i], self.errors[i]))
            lines.append(f"{name:4}{cell(self.means[i], self.mean_errors[i])}{row}")
        detector = "the detector is assumed exact"
        if self.systematic.any():
            detector = f"calibration {self.systematic.max():.2g}"
        lines.append(
            f"largest errors: shot noise {self.statistical.max():.2g}, bias {self.bias.max():.2g}; "
            + detector
        )
        # A loss takes V that share of the way to the vacuum's.
        change = (
            QUOTED_DRIFT * abs(self.matrix - self.vacuum_variance * np.eye(len(self.names))).max()
        )
        lines.append(
            f"{100 * QUOTED_DRIFT:g} % of drift in the efficiency would add up to {change:.2g}"
        )
        return with_doubts("\n".join(lines), self.doubts)


def covariance(
    records: JointRecord | Iterable[JointRecord],
    *,
    noise: JointNoiseLike = None,
    cavities: Sequence[int] | None = None,
    cutoff: JointCutoffLike = None,
    vacuum_variance: float = 0.5,
) -> Covariance:
    """The means and the covariance matrix of the cavities' x and p, corrected for the detector.

    Each shot is turned into estimates of x, p and their products by the exact POVM of its rounds.
    That takes off heterodyne's added vacuum, and undoes loss, readout errors, saturation, any turn
    of the cavity, and its wait for a shared ancilla. The state need not be Gaussian.

    Args:
        records: One with heterodyne on every cavity, or several of one state. Homodyne needs three
            angles on each cavity, and four pairs of angles on each two.
        noise: A `Noise` or a `Calibration` for all cavities, or one for each of the records'. The
            default is their own. A calibration's errors go into `errors`.
        cavities: Which to take, at most 16. The default is all.
        cutoff: The Fock levels that the correction covers, for all or for each of those taken; at
            most 48. The default is as many as the data call for.
        vacuum_variance: 0.25, 0.5 or 1.

    Returns:
        A `Covariance`, of the state before the measurement and before any wait.

    Example:
        >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
        >>> record = qd.run(joint, qd.two_mode_squeezed(0.2), 20_000, seed=1)
        >>> qd.covariance(record).matrix[[0, 1], [2, 3]].round(1)  # ∓sinh(2r)/2
        array([-0.2,  0.2])
    """
    scale = quadrature_scale(vacuum_variance)
    with noting_warnings() as doubts:
        measurement = Measurement.of_several_cavities(records, noise, cavities)
        fit = MomentFit(measurement, photons_for_moments(measurement, cutoff, _FEWEST_SHOTS))
    each_unknown = np.eye(len(fit.values))
    variances, _ = fit.cumulants(each_unknown)
    parts = np.array([np.sqrt(variances), fit.systematic(each_unknown), fit.bias(each_unknown)])
    statistical, systematic, bias = (read_only(scale**2 * fit.as_matrix(each)) for each in parts)
    return Covariance(
        fit.names,
        means=read_only(scale * fit.values[: fit.size]),
        mean_errors=read_only(scale * np.linalg.norm(parts, axis=0)[: fit.size]),
        matrix=read_only(scale**2 * fit.as_matrix(fit.values)),
        statistical=statistical,
        systematic=systematic,
        bias=bias,
        shots=measurement.shots,
        vacuum_variance=float(vacuum_variance),
        doubts=tuple(doubts),
    )


def photons_for_moments(
    measurement: Measurement, cutoff: JointCutoffLike, fewest_shots: int
) -> list[PhotonNumbers]:
    """Each cavity's, on the levels that were given or else on enough."""
    cavities = measurement.cavities
    if len(cavities) > MAX_COVARIANCE_CAVITIES:
        raise ValueError(
            f"at most {MAX_COVARIANCE_CAVITIES} cavities can be taken at a time, and there are "
            f"{len(cavities)}; name some of them"
        )
    if (fewest := min(map(len, cavities[0].data))) < fewest_shots:
        raise ValueError(
            f"errors need {fewest_shots} shots or more in each record, and one has {fewest}"
        )
    found = []
    for k, given in enumerate(joint_cutoffs(cutoff, len(cavities))):
        if given is None:
            found.append(PhotonNumbers.of(measurement, k))
        else:
            levels = check_integer("cutoff", given, 2, LARGEST_CHOSEN_CUTOFF)
            found.append(PhotonNumbers(measurement.observe(levels, k, "fixed")))
        populations = found[-1].populations
        if (top := populations[-1]) > max(_PILED_WEIGHT, 5 / measurement.shots):
            warn(
                f"{top:.1%} of cavity {cavities[k].number}'s state is piled at the top of its "
                f"{len(populations)} levels, so the result may be off by more than its errors; "
                "check the cutoff and the noise"
            )
    return found
