"""From the characteristic function of a weighted sum of bits to its law."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .laws import Distribution, PlaneSeries, from_atoms

Characteristic = Callable[[np.ndarray], np.ndarray]
"""E[exp(ikJ)] for an array of frequencies; the result may have further axes."""

TYPICAL_SQUARED_BIAS = 0.3
"""⟨X⟩² of a round, in guessing which terms of a characteristic function will matter."""

_BAND = 32
_MAX_FREQUENCIES = 2**15
_MAX_LATTICE_POINTS = 4096
# A term of the series is left out when it would move the cumulative distribution by less.
_NEGLIGIBLE_TERM = 3e-7
_PLANE_RADII = (9.0, 24.0)


def series_coefficients(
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


def lattice_unit(weights: np.ndarray, length: float) -> float | None:
    """A number of which all weights are whole multiples, if it leaves J few enough values."""
    smallest = abs(weights[weights != 0]).min()
    for divisor in range(1, 1 + min(64, int(2 * _MAX_LATTICE_POINTS * smallest / length))):
        multiples = weights * divisor / smallest
        if abs(multiples - np.rint(multiples)).max() < 1e-11:
            return float(smallest / divisor)
    return None


def lattice_points(total: float, spacing: float, low: float, length: float) -> np.ndarray:
    """The values total + j·spacing that cover the window; an odd number of them."""
    first = np.floor((low - total) / spacing)
    return total + spacing * (first + np.arange(2 * int(length / spacing / 2) + 3))


def lattice_laws(
    characteristic: Characteristic, weights: np.ndarray, unit: float, low: float, length: float
) -> list[Distribution]:
    """One for each column of `characteristic`."""
    points = lattice_points(weights.sum(), 2 * unit, low, length)
    k = np.pi / (unit * len(points)) * np.arange(len(points) // 2 + 1)
    spectra = (characteristic(k).T * np.exp(-1j * k * points[0])).conj()
    probabilities = np.maximum(np.fft.irfft(spectra, len(points)), 0)
    possible = abs(points) < abs(weights).sum() + unit
    step = 2 * abs(weights).max()
    return [from_atoms(points[possible], each[possible], step) for each in probabilities]


def plane_series(
    characteristic: Characteristic, weights: np.ndarray, low: complex, size: complex
) -> PlaneSeries:
    """The two-dimensional density; coefficients may have further axes, as `characteristic` has."""
    # In units of the vacuum's width the spectrum of a smooth law ends before the first radius.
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
