"""Signs that a record's bits were read in the wrong order or with the wrong polarity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.states import mean_amplitude
from ..protocols.filters import build_filter, nearest_noise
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
