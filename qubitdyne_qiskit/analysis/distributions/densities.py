"""Probability distributions on the line and in the plane, and the distance between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...readers.masks import unmasked_samples
from ...records.joint_record import JointRecord
from ...records.record import Record
from .joint import JointDistribution

_SAME_VALUE = 1e-9
_POINTS_AT_A_TIME = 8192
NO_IDEAL_SCORE = "an aimed protocol's value is a log score, which no ideal detector has"


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The distribution of a real J. Get one from `distribution` or `ideal_distribution`.

    Attributes:
        ideal: What an ideal detector gives for the same state; `None` if this is it, or if the
            values are an aimed protocol's log scores.

    Example:
        >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.fock(0))
        >>> round(ideal.mean(), 6) + 0, round(ideal.var(), 6), round(ideal.std(), 3)
        (0.0, 0.5, 0.707)
    """

    _points: np.ndarray
    _cumulative: np.ndarray
    _density: np.ndarray | None
    _mean: float
    _variance: float
    _step: float = 1.0
    ideal: Distribution | None = None
    _is_of_scores: bool = False

    def mean(self) -> float:
        """E[J].

        Example:
            >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.coherent(1))
            >>> round(ideal.mean(), 3)
            1.414
        """
        return self._mean

    def var(self) -> float:
        """E[(J − mean)²].

        Example:
            >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.coherent(1))
            >>> round(ideal.var(), 3)
            0.5
        """
        return self._variance

    def std(self) -> float:
        """The square root of `var`.

        Example:
            >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.coherent(1))
            >>> round(ideal.std(), 3)
            0.707
        """
        return self._variance**0.5

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """P(J ≤ x).

        Returns:
            An array of the shape of `x`.

        Example:
            >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.fock(0))
            >>> ideal.cdf([0, 1]).round(3)
            array([0.5  , 0.921])
        """
        return self._below(np.asarray(x, float), _SAME_VALUE)

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """The density of J; for photon counting, the probability of the count x.

        Where J is discrete (see `atoms`) this is the mean density over the largest step that one
        bit makes.

        Returns:
            An array of the shape of `x`.

        Example:
            >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.fock(0))
            >>> ideal.pdf([0, 1]).round(3)  # exp(−x²)/√π
            array([0.564, 0.208])
        """
        x = np.asarray(x, float)
        if self._density is not None:
            return np.interp(x, self._points, self._density, left=0, right=0)
        return (self.cdf(x + self._step / 2) - self.cdf(x - self._step / 2)) / self._step

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The smallest x with P(J ≤ x) ≥ `probability`.

        Returns:
            An array of the shape of `probability`.

        Example:
            >>> ideal = qd.ideal_distribution(qd.Homodyne(qd.Coupling([0.1])), qd.fock(0))
            >>> ideal.quantile([0.16, 0.84]).round(2)
            array([-0.7,  0.7])
        """
        probability = np.asarray(probability, float)
        if self._density is not None:
            return np.interp(probability, self._cumulative, self._points)
        place = np.searchsorted(self._cumulative, probability)
        return self._points[np.minimum(place, len(self._points) - 1)]

    @property
    def atoms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The values of J and their probabilities, or `None` if they are too many to list."""
        if self._density is not None:
            return None
        return self._points.copy(), np.diff(self._cumulative, prepend=0)

    def ks_to_ideal(self) -> float:
        """The Kolmogorov–Smirnov distance to the ideal detector: bias, with no shot noise.

        Returns:
            max |F(x) − F_ideal(x)| over x, where F is `cdf`.

        Example:
            >>> exact = qd.distribution(qd.Homodyne(qd.Coupling.constant(0.2, 120)), qd.fock(1))
            >>> exact.ks_to_ideal() < 0.01
            True
        """
        if self._is_of_scores:
            raise ValueError(NO_IDEAL_SCORE)
        return ks_distance(self, self.ideal or self)

    def _below(self, x: np.ndarray, slack: float) -> np.ndarray:
        if self._density is not None:
            return np.interp(x, self._points, self._cumulative)
        return np.append(0.0, self._cumulative)[np.searchsorted(self._points, x + slack)]

    def __repr__(self) -> str:
        distance = f", KS to ideal {self.ks_to_ideal():.4f}" if self.ideal else ""
        mean = round(self._mean, 9) + 0.0
        return f"<Distribution: mean {mean:.5g}, variance {self._variance:.5g}{distance}>"


def from_atoms(values: np.ndarray, probabilities: np.ndarray, step: float = 1.0) -> Distribution:
    """From values, which may repeat; `step` is the width that `pdf` averages over."""
    order = np.argsort(values)
    values = values[order]
    probabilities = probabilities[order] / probabilities.sum()
    last_of_value = np.append(np.diff(values) > _SAME_VALUE / 2, True)
    cumulative = np.minimum(np.cumsum(probabilities), 1.0)[last_of_value]
    mean = float(values @ probabilities)
    variance = float((values - mean) ** 2 @ probabilities)
    return Distribution(values[last_of_value], cumulative, None, mean, variance, step)


def from_series(
    coefficients: np.ndarray, low: float, length: float, mean: float, variance: float
) -> Distribution:
    """The distribution on [low, low + length] with E[exp(2πi m J/length)] = coefficients[m].

    The density is Σ_m coefficients[m] exp(−ik_m x)/length over both signs of m. Integrated, the
    term m = 0 gives `fraction` and the others `ripple`. This is the Fourier-series method of Abate
    and Whitt, Queueing Systems 10, 5 (1992).
    """
    size = max(2**15, 16 * 2 ** len(coefficients).bit_length())
    k = 2 * np.pi / length * np.arange(len(coefficients))
    spectrum = (coefficients * np.exp(-1j * k * low)).conj() * size / length
    density = np.fft.irfft(spectrum, size)
    ripple = np.fft.irfft(np.append(0, spectrum[1:] / (1j * k[1:])), size)
    fraction = np.arange(size + 1) / size
    cumulative = np.clip(fraction + np.append(ripple, ripple[0]) - ripple[0], 0, 1)
    return Distribution(
        low + length * fraction,
        np.maximum.accumulate(cumulative),
        np.maximum(np.append(density, density[0]), 0),
        mean,
        variance,
    )


@dataclass(frozen=True, eq=False)
class PlaneSeries:
    """A density on a rectangle, from E[exp(i(k_a Re J + l_b Im J))] = coefficients[a, b]."""

    coefficients: np.ndarray
    frequencies: tuple[np.ndarray, np.ndarray]
    low: complex
    size: complex

    def evaluate(self, z: np.ndarray, integrated: bool) -> np.ndarray:
        """The density at `z`; if `integrated`, the probability below and to the left of it."""
        flat = z.ravel()
        values = [np.zeros(0)]
        for start in range(0, len(flat), _POINTS_AT_A_TIME):
            chunk = flat[start : start + _POINTS_AT_A_TIME]
            k_real, k_imag = self.frequencies
            along_real = _fourier_basis(
                chunk.real, k_real, self.low.real, self.size.real, integrated
            )
            along_imag = _fourier_basis(
                chunk.imag, k_imag, self.low.imag, self.size.imag, integrated
            )
            values.append(((along_real @ self.coefficients) * along_imag).sum(axis=1).real)
        return np.maximum(np.concatenate(values), 0).reshape(z.shape)


def _fourier_basis(
    x: np.ndarray, k: np.ndarray, low: float, length: float, integrated: bool
) -> np.ndarray:
    """exp(−ikx)/length inside the interval, or its integral from `low`; shape (x, k)."""
    inside = np.clip(x, low, low + length)[:, None]
    if not integrated:
        return np.exp(-1j * k * inside) / length * (inside == x[:, None])
    span = inside - low
    return np.exp(-1j * k * (low + span / 2)) * np.sinc(k * span / (2 * np.pi)) * span / length


@dataclass(frozen=True, eq=False, repr=False)
class ComplexDistribution:
    """The distribution of a complex J, as heterodyne gives.

    Attributes:
        real: The distribution of Re J.
        imag: The distribution of Im J.
        ideal: What an ideal detector gives for the same state; `None` if this is it.

    Example:
        >>> ideal = qd.ideal_distribution(qd.Heterodyne(qd.Coupling([0.1, 0.1])), qd.coherent(0.5j))
        >>> round(ideal.imag.mean(), 3), round(ideal.var(), 3)
        (0.707, 2.0)
    """

    real: Distribution
    imag: Distribution
    _make_series: Callable[[], PlaneSeries]
    _atoms: tuple[np.ndarray, np.ndarray] | None = None
    ideal: ComplexDistribution | None = None

    @cached_property
    def _series(self) -> PlaneSeries:
        return self._make_series()

    def mean(self) -> complex:
        """E[J].

        Example:
            >>> ideal = qd.ideal_distribution(qd.Heterodyne(qd.Coupling([1, 1])), qd.coherent(1j))
            >>> round(ideal.mean().imag, 3)  # √2·α
            1.414
        """
        return complex(self.real.mean(), self.imag.mean())

    def var(self) -> float:
        """E|J − mean|², as `numpy.var` gives; `real` and `imag` have the two parts.

        Example:
            >>> ideal = qd.ideal_distribution(qd.Heterodyne(qd.Coupling([1, 1])), qd.coherent(1j))
            >>> round(ideal.var(), 3)
            2.0
        """
        return self.real.var() + self.imag.var()

    def pdf(self, z: ArrayLike, imag: ArrayLike | None = None) -> np.ndarray:
        """The density in the plane at complex `z`, or at the real and imaginary parts given.

        With few rounds J is lumpy, and structure finer than a fifth of the vacuum's width is
        smoothed.

        Returns:
            An array of the shape of `z`.

        Example:
            >>> protocol = qd.Heterodyne(qd.Coupling([0.1, 0.1]))
            >>> ideal = qd.ideal_distribution(protocol, qd.coherent(0.5j))
            >>> round(float(ideal.pdf(0.707j)), 3)  # 1/2π at the centre
            0.159
        """
        return self._series.evaluate(_as_complex(z, imag), integrated=False)[()]

    def cdf(self, z: ArrayLike, imag: ArrayLike | None = None) -> np.ndarray:
        """P(Re J ≤ Re z and Im J ≤ Im z): exact up to 20 rounds, and beyond that from `pdf`.

        Returns:
            An array of the shape of `z`.

        Example:
            >>> protocol = qd.Heterodyne(qd.Coupling([0.1, 0.1]))
            >>> ideal = qd.ideal_distribution(protocol, qd.coherent(0.5j))
            >>> round(float(ideal.cdf(0.707j)), 3)
            0.25
        """
        z = _as_complex(z, imag)
        if self._atoms is None:
            return np.minimum(self._series.evaluate(z, integrated=True), 1.0)[()]
        values, probabilities = self._atoms
        corners = z.ravel() + _SAME_VALUE * (1 + 1j)
        below = [probabilities @ ((values.real < c.real) & (values.imag < c.imag)) for c in corners]
        return np.reshape(below, z.shape)[()]

    def ks_to_ideal(self) -> float:
        """The larger of the two parts' Kolmogorov–Smirnov distances to the ideal detector.

        Example:
            >>> protocol = qd.Heterodyne(qd.Coupling.constant(0.2, 120))
            >>> qd.distribution(protocol, qd.fock(1)).ks_to_ideal() < 0.01
            True
        """
        return ks_distance(self, self.ideal or self)

    def __repr__(self) -> str:
        return f"<ComplexDistribution: real {self.real}, imag {self.imag}>"


AnyDistribution: TypeAlias = Distribution | ComplexDistribution


def with_ideal(exact: AnyDistribution, ideal: AnyDistribution) -> AnyDistribution:
    """The distribution, knowing the ideal detector's."""
    if isinstance(exact, Distribution) and isinstance(ideal, Distribution):
        return replace(exact, ideal=ideal)
    if isinstance(exact, Distribution) or isinstance(ideal, Distribution):
        raise ValueError('a protocol has complex values if, and only if, it measures "amplitude"')
    real = replace(exact.real, ideal=ideal.real)
    imag = replace(exact.imag, ideal=ideal.imag)
    return replace(exact, real=real, imag=imag, ideal=ideal)


def of_scores(exact: AnyDistribution) -> Distribution:
    """The distribution, knowing that there is no ideal detector's to be near."""
    assert isinstance(exact, Distribution)
    return replace(exact, _is_of_scores=True)


def shifted(exact: Distribution, offset: float, mean: float, variance: float) -> Distribution:
    """The distribution of J + offset, given the exact mean and variance of J."""
    return replace(exact, _points=exact._points + offset, _mean=mean + offset, _variance=variance)


def _as_complex(z: ArrayLike, imag: ArrayLike | None) -> np.ndarray:
    parts = np.broadcast_arrays(np.real(z), np.imag(z) if imag is None else imag)
    # Built from its parts, because 1j * inf has no real part.
    return np.stack(parts, axis=-1).astype(float).view(complex)[..., 0]


def ks_distance(
    first: Record | AnyDistribution | ArrayLike, second: Record | AnyDistribution | ArrayLike
) -> float:
    """The Kolmogorov–Smirnov statistic: the largest gap between two cumulative distributions.

    Each argument is a record, an array of values or a distribution. For complex values it is the
    larger of the gaps of the real and of the imaginary parts. Shot noise alone gives about
    0.87/√shots, and exceeds 1.36/√shots one time in twenty: see Massey, J. Am. Stat. Assoc. 46, 68
    (1951).

    Returns:
        A number between 0 and 1.

    Example:
        >>> qd.ks_distance([0, 1, 2, 3], [0, 1, 2, 9])
        0.25
    """
    ours = _real_parts("first", first)
    theirs = _real_parts("second", second)
    if len(ours) != len(theirs):
        raise ValueError("first and second must both be real, or both be complex (heterodyne)")
    gaps = [
        abs(a._below(points, slack) - b._below(points, slack)).max()
        for a, b in zip(ours, theirs, strict=True)
        for points in (a._points, b._points)
        for slack in (-_SAME_VALUE, _SAME_VALUE)
    ]
    return float(max(gaps))


def _real_parts(name: str, given: Record | AnyDistribution | ArrayLike) -> list[Distribution]:
    if isinstance(given, Distribution):
        return [given]
    if isinstance(given, ComplexDistribution):
        return [given.real, given.imag]
    if isinstance(given, JointRecord | JointDistribution):
        raise TypeError(
            f"{name} is of several cavities, and a KS distance is of one; give record.cavities[k] "
            "and that cavity's own distribution, or see compare"
        )
    given = given.values if isinstance(given, Record) else given
    values = unmasked_samples(name, given)
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return [from_atoms(part, np.ones(len(part))) for part in parts]
