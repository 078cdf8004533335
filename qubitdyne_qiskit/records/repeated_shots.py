"""Noticing that two records were drawn from the same random numbers."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy  # which loads a subpackage only when it is used

from ..model.checks import warn
from .record import Record

_SHOTS_COMPARED = 50_000
_FEWEST_COINCIDENCES = 20
# Reached by chance once in 1e12, and some 1e5 lags and pairs are tried.
_SIGMAS = 7.0


def warn_of_repeated_shots(records: Sequence[Record]) -> None:
    """Seeded simulators give each circuit one stream, outright or shifted by some shots."""
    pairs = {(0, k) for k in range(1, len(records))} | set(itertools.pairwise(range(len(records))))
    changes = [_changes(record) for record in records]
    for first, second in sorted(pairs):
        if (lag := _shared_lag(changes[first], changes[second])) is not None:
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
    return np.diff(np.unpackbits(first_byte, axis=1).astype(np.float32), axis=0)


def _shared_lag(first: np.ndarray, second: np.ndarray) -> int | None:
    """The shift at which the two are correlated beyond chance, if there is one."""
    size = scipy.fft.next_fast_len(len(first) + len(second) + 1, real=True)

    def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(
            scipy.fft.rfft(a, size, axis=0) * scipy.fft.rfft(b, size, axis=0).conj(), size, axis=0
        )

    if not len(first) or not len(second):
        return None
    # Rounds are correlated within a shot, so their standard deviations add at worst, and
    # neighbouring differences share a shot, which adds half to the variance.
    coincidences = np.maximum(correlation(first**2, second**2), 0)
    spread = np.sqrt(1.5 * coincidences).sum(axis=1)
    significance = correlation(first, second).sum(axis=1) / np.maximum(spread, 1)
    significance[coincidences.sum(axis=1) < _FEWEST_COINCIDENCES] = 0
    lag = int(significance.argmax())
    if significance[lag] < _SIGMAS:
        return None
    return lag if lag < len(first) else lag - size
