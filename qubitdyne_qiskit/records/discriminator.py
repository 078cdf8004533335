"""Turning a qubit's readout points into bits."""

from __future__ import annotations

import cmath
import copy
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.files import PathLike
from ..model.checks import check_choice, check_real, noting_warnings, read_only, warn
from ..model.parameters import check_angle, has_unit
from ..readers.masks import split_mask, unmasked_entries

PointsLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | PathLike

_FEWEST_POINTS = 50
_MOST_FITTED = 200_000
_MOST_KEPT = 5000
_POOR_ERROR = 0.25
_LARGEST_DRIFT = 0.5
# A round cloud has one point in 3000 beyond this many widths from its centre.
_STRAY_WIDTHS = 4.0
_CLEARLY_APART = 4.0
_FEWEST_FOR_A_DRIFT = 200


@dataclass(frozen=True, repr=False)
class Discriminator:
    """A line in the plane of I and Q that parts g from e. `fit` finds it from calibration shots.

    A point z = I + iQ is turned to Re(z·exp(i·rotation)) = I cos(rotation) − Q sin(rotation), and
    that is compared with the threshold. The bit is 0 on the side of g.

    Attributes:
        rotation: In radians; it may be given as text, such as "214deg".
        threshold: On the scale of the points.
        ground: The side on which g lies, "below" or "above". It has no default, because the wrong
            side mirrors the state through the origin.

    Example:
        >>> discriminator = qd.Discriminator(np.pi / 2, 0.5, ground="below")
        >>> discriminator.classify([0.1j, -0.9j])
        array([0, 1], dtype=int8)
    """

    rotation: float
    threshold: float
    _: KW_ONLY
    ground: str
    # What `fit` found holds for its own line only, so `dataclasses.replace` leaves it behind.
    calibration: ReadoutCalibration | None = field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        rotation = check_angle("rotation", self.rotation)
        if has_unit(self.rotation):  # whole turns are then no slip of units
            rotation = math.fmod(rotation, math.tau)
        object.__setattr__(self, "rotation", rotation)
        object.__setattr__(self, "threshold", check_real("threshold", self.threshold))
        object.__setattr__(self, "ground", check_choice("ground", self.ground, ("below", "above")))
        for doubt in self.doubts:
            warn(doubt)

    @classmethod
    def fit(
        cls, ground_points: PointsLike, excited_points: PointsLike | None = None
    ) -> Discriminator:
        """Find the line with the fewest errors, from shots prepared in g and shots prepared in e.

        The model is two Gaussian clouds, joined by a bridge of shots that change their state
        during the readout; a slow resonator bends it into an arc. The line is at right angles to
        C⁻¹(e − g), with C the clouds' mean covariance. A third cloud, as leakage to f makes, draws
        a warning.

        Args:
            ground_points: Complex, of any shape; or real with a last axis of I and Q; or I alone;
                or a dictionary, a DataFrame or a file with those. "calibration.h5#g" names an
                array or a group within a file, and "calibration.h5#I_g,Q_g" two arrays.
            excited_points: The same, after a π pulse. Leave it out if `ground_points` is a table
                of both, with a column "prepared" of g and e, or of 0 and 1.

        Returns:
            A discriminator that also has `errors`, `overlap`, `decay` and `third_cloud`.

        Example:
            >>> rng = np.random.default_rng(1)
            >>> g, e = rng.normal(size=(2, 2000, 2)) @ [1, 1j] + [[0], [4 + 4j]]
            >>> discriminator = qd.Discriminator.fit(g, e)
            >>> round(discriminator.rotation, 1), round(discriminator.threshold, 1)
            (-0.8, 2.8)
        """
        from ..readers.references import read_references  # most runs need no reader
        from .clouds import fit_clouds  # SciPy is slow to import

        with noting_warnings() as of_reading:
            ground, excited = read_references(ground_points, excited_points, _FEWEST_POINTS)
        if np.iscomplexobj(ground) != np.iscomplexobj(excited):
            raise ValueError("one calibration has I and Q, and the other I alone; give both alike")
        _check_distinct(ground, excited)
        clouds = fit_clouds(_thinned(ground, _MOST_FITTED), _thinned(excited, _MOST_FITTED))
        axis = clouds.best_axis()
        line = cls(-math.atan2(axis[1], axis[0]), clouds.best_threshold(axis), ground="below")

        overlap, leakage = clouds.misread(axis, line.threshold)
        widths = np.sqrt(axis @ clouds.covariances @ axis)
        g, e = map(complex, clouds.centres @ [1, 1j])
        reach = _STRAY_WIDTHS * math.sqrt(np.linalg.eigvalsh(clouds.covariances).max())
        third = None if clouds.third is None else (complex(*clouds.third), clouds.third_share)
        calibration = ReadoutCalibration(
            shots=(len(ground), len(excited)),
            errors=(float(line.classify(ground).mean()), float(1 - line.classify(excited).mean())),
            overlap=(float(overlap[0]), float(overlap[1])),
            leakage=(float(leakage[0]), float(leakage[1])),
            centres=(g, e),
            widths=(float(widths[0]), float(widths[1])),
            reach=reach,
            strays=max(_share_of_strays(each, g, e, reach) for each in (ground, excited)),
            third_cloud=third,
            points=(_thinned(ground, _MOST_KEPT), _thinned(excited, _MOST_KEPT)),
            doubts=tuple(of_reading),
        )
        fitted = with_calibration(line, calibration)
        for doubt in fitted.doubts[len(of_reading) :]:
            warn(doubt)
        return fitted

    def project(self, points: ArrayLike) -> NDArray[np.float64]:
        """Re(z·exp(i·rotation)) of each point, masked where they are."""
        z, mask = split_mask("points", points)
        if not np.iscomplexobj(z) and abs(math.sin(self.rotation)) > 1e-6:
            raise ValueError(
                "the points are real, and the discriminator's rotation needs both I and Q; give "
                "them as I + 1j * Q"
            )
        turned = z.real * math.cos(self.rotation) - z.imag * math.sin(self.rotation)
        return turned if mask is None else np.ma.masked_array(turned, mask)

    def classify(self, points: ArrayLike) -> NDArray[np.int8]:
        """0 for g and 1 for e.

        Returns:
            An array of the points' shape, masked where they are.

        Example:
            >>> qd.Discriminator(0.0, 1.0, ground="above").classify([0.2, 1.7])
            array([1, 0], dtype=int8)
        """
        is_above = self.project(points) > self.threshold
        return (is_above == (self.ground == "below")).astype(np.int8)

    def check(self, points: ArrayLike, where: str) -> None:
        """Warn if these points do not lie where the calibration's did.

        With no calibration to go by, the warning is for points that all fall on one side.
        """
        z = unmasked_entries("points", points)
        if len(z) >= 50 and np.isin(z, (0, 1)).all() and (self.classify(z) != z).any():
            warn(f"{where} holds only 0 and 1; if those are bits, leave out the discriminator")
        elif self.calibration is not None:
            self._check_against(self.calibration, z, where)
        elif len(z) >= 200 and np.ptp(self.classify(z)) == 0:
            warn(f"every point of {where} is on one side of the threshold; check its scale")

    def _check_against(self, found: ReadoutCalibration, z: np.ndarray, where: str) -> None:
        if not np.iscomplexobj(found.points[0]):
            z = z.real
        strays = _share_of_strays(z, *found.centres, found.reach) if len(z) else 0.0
        if strays > 2 * found.strays + 0.01 and strays * len(z) >= 5:
            warn(
                f"{strays:.1%} of the points of {where} lie far from both clouds, against "
                f"{found.strays:.1%} in the calibration: the readout has drifted or is on another "
                "scale, or the qubit leaks. See plot.discriminator"
            )
            return
        drift = _largest_drift(self.project(z), self.project(found.centres), found.widths)
        if drift > _LARGEST_DRIFT:
            warn(
                f"a cloud of {where} lies {drift:.1f} of its widths from where the calibration had "
                "it, so the errors are no longer the calibration's; calibrate again"
            )

    @property
    def errors(self) -> tuple[float, float] | None:
        """P(1 | prepared g) and P(0 | prepared e), counted in the calibration; `None` without one.

        They include the errors of the preparation, so they bound the readout's from above.
        """
        return self.calibration.errors if self.calibration else None

    @property
    def overlap(self) -> tuple[float, float] | None:
        """The part of `errors` that is due to noise: each cloud's tail beyond the threshold."""
        return self.calibration.overlap if self.calibration else None

    @property
    def decay(self) -> float | None:
        """P(0 | prepared e) less the overlap and any third cloud: decay, or a poor π pulse."""
        found = self.calibration
        return max(0.0, found.errors[1] - found.overlap[1] - found.leakage[1]) if found else None

    @property
    def excitation(self) -> float | None:
        """P(1 | prepared g) less the same: thermal population, or excitation by the readout."""
        found = self.calibration
        return max(0.0, found.errors[0] - found.overlap[0] - found.leakage[0]) if found else None

    @property
    def third_cloud(self) -> tuple[complex, float] | None:
        """Its centre, and its share of the calibration that has more of it, if one was found."""
        return self.calibration.third_cloud if self.calibration else None

    @property
    def doubts(self) -> tuple[str, ...]:
        """The warnings that making it gave. A record that is read with it keeps them."""
        doubts = list(self.calibration.doubts if self.calibration else ())
        if abs(self.rotation) > 2 * np.pi + 1e-3:
            doubts.append(f"rotation is in radians, and {self.rotation:g} looks like degrees")
        if self.third_cloud is not None:
            doubts.append(
                f"the calibration has a third cloud, as leakage to f makes: {_third_of(self)}"
            )
        if self.errors is not None and max(self.errors) > _POOR_ERROR:
            doubts.append(
                f"the readout takes g for e in {self.errors[0]:.0%} of the shots, and e for "
                f"g in {self.errors[1]:.0%}; check the readout and the pi pulse"
            )
        return tuple(doubts)

    def __repr__(self) -> str:
        errors = "" if self.errors is None else ", errors {:.2%} and {:.2%}".format(*self.errors)
        line = f"rotation {self.rotation:.4g}, g {self.ground} {self.threshold:.4g}"
        return f"<Discriminator: {line}{errors}>"

    def __str__(self) -> str:
        found = self.calibration
        if found is None:
            return repr(self)
        g, e = self.project(found.centres)
        lines = {
            "line": f"rotation {self.rotation:.4f} rad, g {self.ground} {self.threshold:.5g}",
            "separation": f"{abs(e - g) / np.mean(found.widths):.2f} widths",
        }
        rests = (("excitation", self.excitation), ("decay", self.decay))
        for k, name in enumerate(("g read as e", "e read as g")):
            error = found.errors[k]
            spread = math.sqrt(max(error * (1 - error), 1 / found.shots[k]) / found.shots[k])
            lines[name] = (
                f"{error:.2%} ± {spread:.2%}: overlap {found.overlap[k]:.2%}, "
                f"{rests[k][0]} {rests[k][1]:.2%}"
            )
            if found.third_cloud:
                lines[name] += f", third cloud {found.leakage[k]:.2%}"
        lines["third cloud"] = _third_of(self)
        return "\n".join(f"{name:14}{text}" for name, text in lines.items())


def _third_of(line: Discriminator) -> str:
    """Its third cloud, in words."""
    if line.third_cloud is None:
        return "none found"
    centre, share = line.third_cloud
    state = "e" if line.classify([centre])[0] else "g"
    return f"{share:.1%} of the shots, at {centre:.3g}, read as {state}"


def with_calibration(line: Discriminator, calibration: ReadoutCalibration) -> Discriminator:
    """The same line, with what the calibration's shots show of it."""
    fitted = copy.copy(line)
    object.__setattr__(fitted, "calibration", calibration)
    return fitted


def line_of(discriminator: Discriminator) -> dict[str, object]:
    """The three values that decide the bits."""
    return {
        "rotation": discriminator.rotation,
        "threshold": discriminator.threshold,
        "ground": discriminator.ground,
    }


def check_discriminator(discriminator: object) -> Discriminator:
    """It must be a `Discriminator`; a bare threshold does not say where g lies."""
    if not isinstance(discriminator, Discriminator):
        raise TypeError(
            "discriminator must be a Discriminator, such as Discriminator.fit(ground_points, "
            f"excited_points), got {discriminator!r:.60}"
        )
    return discriminator


def _thinned(points: np.ndarray, most: int) -> np.ndarray:
    """A copy of at most this many, spread evenly through the run."""
    places = np.linspace(0, len(points) - 1, min(most, len(points)))
    return read_only(points[np.rint(places).astype(int)])


def _check_distinct(ground: np.ndarray, excited: np.ndarray) -> None:
    """By the ranks of I and of Q, which a few wild points cannot sway."""
    for part in (np.real, np.imag):
        reference = np.sort(part(ground))
        ranks = [np.searchsorted(reference, part(excited), side) for side in ("left", "right")]
        share_below = np.mean(ranks) / len(ground)
        # For equal clouds that share is 1/2, with the variance of Mann and Whitney's statistic.
        spread = math.sqrt((1 / len(ground) + 1 / len(excited)) / 12)
        if abs(share_below - 0.5) > 4 * spread:
            return
    raise ValueError(
        "the two calibrations are one cloud, as far as these shots can tell; check the readout, "
        "and that the second was taken after a pi pulse"
    )


# What calibration shots of g and e show about a readout.


@dataclass(frozen=True, eq=False)
class ReadoutCalibration:
    """What `Discriminator.fit` found. Each pair is for g and then for e.

    Attributes:
        shots: In each calibration.
        errors: The share of each that is read as the other state.
        overlap: Each cloud's Gaussian tail beyond the threshold.
        leakage: The share of each that is in the third cloud and beyond the threshold.
        centres: Of the clouds, as I + iQ.
        widths: The clouds' standard deviations across the line.
        reach: A point farther than this from the segment between the centres is a stray.
        strays: Their share, in the calibration that has more of them.
        third_cloud: Its centre and its share, if one was found.
        points: Up to 5000 of each calibration, for the plot.
        doubts: The warnings that reading the shots gave.
    """

    shots: tuple[int, int]
    errors: tuple[float, float]
    overlap: tuple[float, float]
    leakage: tuple[float, float]
    centres: tuple[complex, complex]
    widths: tuple[float, float]
    reach: float
    strays: float
    third_cloud: tuple[complex, float] | None
    points: tuple[np.ndarray, np.ndarray]
    doubts: tuple[str, ...] = ()


def _share_of_strays(points: np.ndarray, g: complex, e: complex, reach: float) -> float:
    """Of the points that are farther than `reach` from the segment between the centres."""
    along = (points - g) * cmath.exp(-1j * cmath.phase(e - g))
    return float((abs(along - np.clip(along.real, 0, abs(e - g))) > reach).mean())


def _largest_drift(places: np.ndarray, centres: np.ndarray, widths: tuple[float, float]) -> float:
    """How far a cloud has moved across the line, in its widths; 0 if that cannot be told.

    Weighted by the Gaussian that was fitted to it, a cloud that has moved by δ has its mean at δ/2.
    `places` and `centres` are measured across the line.
    """
    if abs(centres[1] - centres[0]) < _CLEARLY_APART * max(widths):
        return 0.0
    drifts = [0.0]
    for centre, width in zip(centres, widths, strict=True):
        offsets = (places - centre) / width
        weights = np.exp(-np.minimum(offsets**2, 100) / 2)
        # A faint cloud is mostly the other one's tail.
        if weights.sum() > max(_FEWEST_FOR_A_DRIFT, 0.1 * len(places)):
            drifts.append(2 * abs(weights @ offsets) / weights.sum())
    return float(max(drifts))
