"""Signs that bits were read in the wrong order or polarity, or that records repeat each other."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy  # which loads a subpackage only when it is used

from ..model.checks import warn
from ..model.states import mean_amplitude
from ..protocols.filters import build_filter, nearest_noise
from ..protocols.interface import LOG_SCORE
from ..protocols.swaps import SwapProtocol
from ..protocols.weights import Filter, weighted_sum
from .record import Record

_SIGMAS = 5.0
_FEWEST_SHOTS = 20
_CLEAR_FIELD = 0.3


def _exceeds_zero(differences: np.ndarray) -> bool:
    """Whether their mean is above zero by five of its standard errors."""
    error = differences.std() / np.sqrt(len(differences))
    return len(differences) >= _FEWEST_SHOTS and differences.mean() > _SIGMAS * error + 1e-9


def reversed_among(records: Sequence[Record]) -> list[Record]:
    """Those that seem reversed, unless more of the same files clearly run the right way.

    A cavity that turns can bring a quadrature's signal into view late, in a setting or two.
    """
    by_files: dict[str, list[tuple[Record, int]]] = {}
    for record in records:
        files = str(record.metadata.get("files"))
        by_files.setdefault(files, []).append((record, _direction(record)))
    doubted = [group for group in by_files.values() if sum(way for _, way in group) <= 0]
    return [record for group in doubted for record, way in group if way < 0]


def _direction(record: Record) -> int:
    """−1 if the filter finds clearly more signal when run backwards, +1 if less, and else 0."""
    if record.protocol.measures == LOG_SCORE:
        return -int(_would_score_well(record, record.bits[:, ::-1]))
    if not isinstance(record.protocol, SwapProtocol):  # only their signal is known to decay
        return 0
    if record.protocol.has_phase:
        weights = build_filter(record.protocol).weights
        gain = _signal(record, weights[::-1]) - _signal(record, weights)
    elif looks_inverted(record):
        return 0
    else:
        # A photon is counted in round k with probability φ_k² exp(−Σ_{j≤k} φ_j²).
        angles = record.protocol.coupling.angles
        chance = angles**2 * np.exp(-np.cumsum(angles**2))
        earliness = chance - chance[::-1]
        if _counts_should_grow(record, earliness):
            return 0
        gain = weighted_sum(record.packed_bits, Filter(earliness))
    return int(_exceeds_zero(-gain)) - int(_exceeds_zero(gain))


def _would_score_well(record: Record, bits: np.ndarray) -> bool:
    """Whether an aimed record scores badly, and these bits in its place hardly do."""
    other = record.protocol.values(bits)
    own = record.values
    return _exceeds_zero(-own) and _exceeds_zero(other - own) and other.mean() > own.mean() / 4


def _counts_should_grow(record: Record, earliness: np.ndarray) -> bool:
    """Strong Trotter steps and failed resets add counts, which may outweigh the state's photons."""
    if record.state is None:
        return False
    noise = nearest_noise(record.noise, record.protocol)
    levels = record.cutoff or record.state.cutoff + 2
    excitation, _ = record.protocol.photon_flow(record.state, noise, levels)
    return bool(earliness @ excitation < 0)


def _signal(record: Record, weights: np.ndarray) -> np.ndarray:
    """How far each shot's |J|² is from Σ|f_k|², which is its mean if the bits are fair coins.

    A squeezed state falls below that and others rise above it, so the mean's sign is taken off.
    """
    values = weighted_sum(record.packed_bits, Filter(weights))
    excess = abs(values) ** 2 - np.vdot(weights, weights).real
    return excess * np.sign(excess.mean())


def looks_inverted(record: Record) -> bool:
    """Whether the values point away from the known state's field, or most rounds count a photon."""
    if record.protocol.measures == LOG_SCORE:
        return _would_score_well(record, 1 - record.bits)
    if not record.protocol.has_phase:
        photons = record.state.mean_photons if record.state else 0.0
        return photons < record.rounds / 2 and _exceeds_zero(record.values - 0.6 * record.rounds)
    if record.state is None:
        return False
    alpha = mean_amplitude(record.state)
    # The mean of J_het is √2·α·exp(−iθ), and that of J_hom is its real part.
    field = np.sqrt(2) * alpha * np.exp(-1j * record.protocol.theta)
    field = field if np.iscomplexobj(record.values) else field.real
    return abs(field) > _CLEAR_FIELD and _exceeds_zero(-(record.values * np.conj(field)).real)


# Noticing that two records were drawn from the same random numbers.


_SHOTS_COMPARED = 50_000
_FEWEST_COINCIDENCES = 20
# Reached by chance once in 1e12, and some 1e5 lags and pairs are tried.
_REPEAT_SIGMAS = 7.0


def warn_of_repeated_shots(records: Sequence[Record]) -> None:
    """Seeded simulators give each circuit one stream, outright or shifted by some shots."""
    pairs = {(0, k) for k in range(1, len(records))} | set(itertools.pairwise(range(len(records))))
    changes = [_changes(record) for record in records] if pairs else []
    size = scipy.fft.next_fast_len(2 * max(map(len, changes), default=0) + 1, real=True)
    spectrum = lru_cache(maxsize=3)(lambda k: scipy.fft.rfft(changes[k].T, size))
    for first, second in sorted(pairs, key=lambda pair: pair[::-1]):
        products = scipy.fft.irfft((spectrum(first) * spectrum(second).conj()).sum(axis=0), size)
        if (lag := _shared_lag(changes[first], changes[second], products)) is not None:
            shifted = f", {abs(lag):,} shots apart" if lag else ""
            both = " and ".join(str(_number(records[k], k)) for k in (first, second))
            warn(
                f"settings {both} repeat each other's shots{shifted}, so error bars "
                "will be wrong. A simulator's seed does that: give each setting its own, or none"
            )
            return


def _number(record: Record, place: int) -> int:
    """Its setting's number in the export, which may have others that did not come back."""
    digits = str(record.metadata.get("setting", "")).removeprefix("setting-")
    return int(digits) if digits.isdigit() else place


def _changes(record: Record) -> np.ndarray:
    """Between pairs of shots, in the first 8 rounds: a difference has no mean and ignores drift."""
    first_byte = record.packed_bits[: min(record.shots, _SHOTS_COMPARED), :1]
    bits = np.unpackbits(first_byte.T, axis=0).view(np.int8)
    return np.diff(bits).astype(np.float32).T


def _shared_lag(first: np.ndarray, second: np.ndarray, products: np.ndarray) -> int | None:
    """The shift at which the two are correlated beyond chance, if there is one.

    Rounds are correlated within a shot, so their standard deviations add at worst, and neighbouring
    differences share a shot, which adds half to the variance.

    Args:
        first: The changes of one record.
        second: Those of another.
        products: For each lag, their product summed over the shots and the rounds.
    """
    if not len(first) or not len(second):
        return None
    size = len(products)
    lags = np.arange(size)
    lags[len(first) :] -= size
    overlap = np.minimum(len(first) - lags, len(second)) + np.minimum(lags, 0)
    rates = [np.einsum("sk,sk->k", each, each) / len(each) for each in (first, second)]
    usual_spread = np.sqrt(1.5 * overlap.clip(0)) * np.sqrt(rates[0] * rates[1]).sum()
    if (products <= _REPEAT_SIGMAS / 2 * np.maximum(usual_spread, 1)).all():
        return None  # so far short that the coincidences need not be counted

    own, other = (scipy.fft.rfft(each**2, size, axis=0) for each in (first, second))
    coincidences = np.maximum(scipy.fft.irfft(own * other.conj(), size, axis=0), 0)
    significance = products / np.maximum(np.sqrt(1.5 * coincidences).sum(axis=1), 1)
    significance[coincidences.sum(axis=1) < _FEWEST_COINCIDENCES] = 0
    best = significance.argmax()
    return int(lags[best]) if significance[best] >= _REPEAT_SIGMAS else None
