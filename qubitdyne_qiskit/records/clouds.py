"""Fitting the clouds of a qubit's readout points.

A point z = (I, Q) of either calibration has the density

    p(z) = w_g N(z | g, C_g) + w_e N(z | e, C_e) + w_bridge ∫₀¹ N(z | (1 − u) g + u e, C_u) du
           + w_stray / area + w_third N(z | third, C_½),

with C_u = (1 − u) C_g + u C_e. The bridge is made by a qubit that changes its state a fraction u
into the readout. The two calibrations share the clouds, and each has its own weights w. They are
fitted by expectation-maximisation, on bins a third of a cloud's width across.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

_G, _E, _BRIDGE, _STRAY, _THIRD = range(5)
_BIN = 1 / 3
_MOST_STEPS = 300
_CONVERGED_NATS = 0.02
# Gains in log-likelihood that chance gives less than once in a thousand fits.
_UNEQUAL_WIDTHS_NATS = 10.0
_THIRD_CLOUD_NATS = 20.0
_SMALLEST_THIRD_CLOUD = 0.002
_NEAREST_THIRD_CLOUD = 2.5


@dataclass(frozen=True)
class Clouds:
    """The fitted density, in the plane of (I, Q).

    Attributes:
        centres: g and e; shape (2, 2).
        covariances: C_g and C_e; shape (2, 2, 2).
        weights: Of g, e, the bridge, strays and the third cloud, in each calibration; shape (2, 5).
        fractions: The values of u that stand for the bridge.
        third: The third cloud's centre, if there is one.
    """

    centres: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray
    fractions: np.ndarray
    third: np.ndarray | None = None

    @property
    def third_share(self) -> float:
        """In the calibration that has more of it."""
        return float(self.weights[:, _THIRD].max())

    def gaussians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each Gaussian's mean and covariance, and its weight in each calibration."""
        u = np.array([0.0, 1.0, *self.fractions])
        mixing = np.column_stack([1 - u, u])
        means = mixing @ self.centres
        covariances = np.tensordot(mixing, self.covariances, 1)
        bridge = np.repeat(self.weights[:, [_BRIDGE]], len(self.fractions), axis=1)
        weights = np.hstack([self.weights[:, [_G, _E]], bridge / len(self.fractions)])
        if self.third is None:
            return means, covariances, weights
        return (
            np.vstack([means, self.third]),
            np.concatenate([covariances, [self.covariances.mean(axis=0)]]),
            np.hstack([weights, self.weights[:, [_THIRD]]]),
        )

    def misread(self, axis: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """For each calibration, its own cloud's tail across the line, and the third cloud's part.

        A Gaussian of width σ has Φ(−d/σ) of its weight beyond a distance d.
        """
        means, covariances, _ = self.gaussians()
        above = ndtr((means @ axis - threshold) / np.sqrt(axis @ covariances @ axis))
        overlap = np.array([above[0], 1 - above[1]])
        return overlap, self.weights[:, _THIRD] * [above[-1], 1 - above[-1]]

    def best_axis(self) -> np.ndarray:
        """Fisher's direction, C⁻¹(e − g) with C the mean covariance, as a unit vector."""
        axis = np.linalg.solve(self.covariances.mean(axis=0), self.centres[1] - self.centres[0])
        return axis / np.linalg.norm(axis)

    def best_threshold(self, axis: np.ndarray) -> float:
        """The t between the centres with the least P(axis·z > t | g) + P(axis·z < t | e)."""
        means, covariances, weights = self.gaussians()
        places = means @ axis
        widths = np.sqrt(axis @ covariances @ axis)
        trials = np.linspace(places[0], places[1], 1001)
        below = ndtr((trials[:, None] - places) / widths)
        above = ndtr((places - trials[:, None]) / widths)
        errors = above @ weights[0] + below @ weights[1]
        # Clouds far apart leave a wide range with no error to speak of; take its middle.
        best = np.flatnonzero(errors <= errors.min() + 1e-9)
        return float(trials[best[len(best) // 2]])


@dataclass(frozen=True)
class _Bins:
    """The mean place of each bin's points, their number, and which calibration they are of."""

    places: np.ndarray
    counts: np.ndarray
    prepared: np.ndarray
    area: float


def _normal(places: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """N(z | mean, C) for each place and each Gaussian."""
    dx = places[:, [0]] - means[:, 0]
    dy = places[:, [1]] - means[:, 1]
    xx, xy, yy = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    determinant = xx * yy - xy**2
    distance_squared = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / determinant
    return np.exp(-np.minimum(distance_squared, 1000) / 2) / (2 * np.pi * np.sqrt(determinant))


def _densities(clouds: Clouds, bins: _Bins) -> tuple[np.ndarray, np.ndarray]:
    """Each Gaussian's term of p(z) in each bin, and p(z)."""
    means, covariances, weights = clouds.gaussians()
    terms = weights[bins.prepared] * _normal(bins.places, means, covariances)
    return terms, terms.sum(axis=1) + clouds.weights[bins.prepared, _STRAY] / bins.area + 1e-300


def _step(clouds: Clouds, bins: _Bins, same_width: bool) -> tuple[Clouds, float]:
    """One step, and the log-likelihood before it."""
    terms, density = _densities(clouds, bins)
    shares = terms * (bins.counts / density)[:, None]  # points of each bin in each Gaussian
    u = np.array([0.0, 1.0, *clouds.fractions])
    on_line = shares[:, : len(u)]
    in_third = shares[:, len(u) :].sum(axis=1)
    strays = np.maximum(bins.counts - shares.sum(axis=1), 0)
    by_kind = np.column_stack([*on_line[:, :2].T, on_line[:, 2:].sum(axis=1), strays, in_third])
    totals = np.array([by_kind[bins.prepared == state].sum(axis=0) for state in (0, 1)])

    # The centres are the least-squares fit of z to (1 − u) g + u e.
    mixing = np.column_stack([1 - u, u])
    members = on_line.sum(axis=0) + 1e-12
    centres = np.linalg.solve(
        mixing.T @ (members[:, None] * mixing), mixing.T @ on_line.T @ bins.places
    )
    residuals = bins.places[:, None, :] - mixing @ centres
    scatter = np.einsum("bk,bki,bkj->kij", on_line, residuals, residuals)
    pooling = np.ones_like(mixing) if same_width else mixing
    covariances = np.tensordot(pooling.T, scatter, 1) / (pooling.T @ members)[:, None, None]
    covariances += np.eye(2) * _BIN**2 / 12  # the spread within a bin
    third = clouds.third
    if third is not None and in_third.sum() > 0:
        third = in_third @ bins.places / in_third.sum()
    weights = totals / totals.sum(axis=1, keepdims=True)
    stepped = Clouds(centres, covariances, weights, clouds.fractions, third)
    return stepped, float(bins.counts @ np.log(density))


def _converged(clouds: Clouds, bins: _Bins, same_width: bool) -> tuple[Clouds, float]:
    before = -np.inf
    for _ in range(_MOST_STEPS):
        clouds, likelihood = _step(clouds, bins, same_width)
        if abs(likelihood - before) < _CONVERGED_NATS:
            break
        before = likelihood
    return clouds, likelihood


def _with_third_cloud(clouds: Clouds, bins: _Bins) -> Clouds:
    """Placed where 1 % of the points would raise the likelihood most."""
    _, density = _densities(clouds, bins)
    trials = bins.places[:: max(1, len(bins.places) // 300)]
    covariance = np.broadcast_to(clouds.covariances.mean(axis=0), (len(trials), 2, 2))
    ratios = _normal(bins.places, trials, covariance) / density[:, None]
    gains = bins.counts[:, None] * np.log(0.99 + 0.01 * ratios)
    by_calibration = [gains[bins.prepared == state].sum(axis=0) for state in (0, 1)]
    weights = 0.99 * clouds.weights
    weights[:, _THIRD] = 0.01
    return replace(clouds, weights=weights, third=trials[np.max(by_calibration, axis=0).argmax()])


def _is_apart(clouds: Clouds) -> bool:
    gaps = clouds.centres - clouds.third
    distances_squared = [
        gap @ np.linalg.solve(c, gap) for gap, c in zip(gaps, clouds.covariances, strict=True)
    ]
    return min(distances_squared) > _NEAREST_THIRD_CLOUD**2


def _binned(calibrations: list[np.ndarray]) -> _Bins:
    places = []
    counts = []
    for points in calibrations:
        cells = np.rint(points / _BIN) @ [1, 1j]
        _, member_of, count = np.unique(cells, return_inverse=True, return_counts=True)
        sums = [np.bincount(member_of, part) for part in points.T]
        places.append(np.column_stack(sums) / count[:, None])
        counts.append(count)
    every = np.vstack(places)
    prepared = np.repeat([0, 1], [len(each) for each in counts])
    return _Bins(every, np.concatenate(counts), prepared, float(np.prod(np.ptp(every, axis=0) + 1)))


def fit_clouds(ground: np.ndarray, excited: np.ndarray) -> Clouds:
    """From the points of each calibration, as complex numbers."""
    ground, excited = (np.column_stack([each.real, each.imag]) for each in (ground, excited))
    origin = np.median(ground, axis=0)
    # Much of the second calibration may have decayed, so e starts among its farther points.
    distances = np.linalg.norm(excited - origin, axis=1)
    toward = (excited - origin)[distances <= np.quantile(distances, 0.99)].mean(axis=0)
    advance = (excited - origin) @ toward
    start = np.median(excited[advance >= np.quantile(advance, 0.4)], axis=0)
    if np.linalg.norm(start - origin) < np.linalg.norm(toward):
        start = np.median(excited[advance >= np.quantile(advance, 0.9)], axis=0)
    separation = float(np.linalg.norm(start - origin))
    # The work is done in units of a cloud's width. Half of a round cloud lies within 1.18 of them.
    width = float(np.median(np.linalg.norm(ground - origin, axis=1))) / 1.18
    width = max(width, 1e-4 * separation)

    bins = _binned([(each - origin) / width for each in (ground, excited)])
    steps = int(np.clip(separation / width, 6, 30))
    clouds = Clouds(
        centres=np.array([[0.0, 0.0], (start - origin) / width]),
        covariances=np.array([np.eye(2)] * 2),
        weights=np.array([[0.98, 0.01, 0.009, 0.001, 0], [0.04, 0.92, 0.039, 0.001, 0]]),
        fractions=(np.arange(steps) + 0.5) / steps,
    )
    clouds, likelihood = _converged(clouds, bins, same_width=True)
    unequal, unequal_likelihood = _converged(clouds, bins, same_width=False)
    # A third cloud may pass for a wider second one, so it is tried with equal widths too.
    trials = [(clouds, True, 0.0)]
    if unequal_likelihood > likelihood + _UNEQUAL_WIDTHS_NATS:
        trials.append((unequal, False, _UNEQUAL_WIDTHS_NATS))
        clouds = unequal
        likelihood = unequal_likelihood - _UNEQUAL_WIDTHS_NATS
    to_beat = likelihood + _THIRD_CLOUD_NATS
    for two, same_width, handicap in trials:
        three, likelihood = _converged(_with_third_cloud(two, bins), bins, same_width)
        is_distinct = three.third_share > _SMALLEST_THIRD_CLOUD and _is_apart(three)
        if likelihood - handicap > to_beat and is_distinct:
            clouds = three
            to_beat = likelihood - handicap
    return replace(
        clouds,
        centres=origin + width * clouds.centres,
        covariances=width**2 * clouds.covariances,
        third=None if clouds.third is None else origin + width * clouds.third,
    )
