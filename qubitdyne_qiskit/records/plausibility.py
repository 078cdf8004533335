"""Signs that a record's bits were read in the wrong order or with the wrong polarity."""

from __future__ import annotations

import numpy as np

from ..model.states import mean_amplitude
from ..protocols.filters import build_filter
from ..protocols.swaps import SwapProtocol
from ..protocols.weights import Filter, weighted_sum
from .record import Record

_SIGMAS = 5.0
_FEWEST_SHOTS = 20
_CLEAR_FIELD = 0.3


def _exceeds_zero(differences: np.ndarray) -> bool:
    error = differences.std() / np.sqrt(len(differences))
    return len(differences) >= _FEWEST_SHOTS and differences.mean() > _SIGMAS * error + 1e-9


def looks_reversed(record: Record) -> bool:
    """Whether the filter finds more signal when it is run from the last round to the first."""
    if not isinstance(record.protocol, SwapProtocol):  # only their signal is known to decay
        return False
    if not record.protocol.has_phase:
        envelope = (
            np.exp(-np.cumsum(record.protocol.coupling.angles**2))
            * record.protocol.coupling.angles**2
        )
        return not looks_inverted(record) and _exceeds_zero(
            weighted_sum(record.packed_bits, Filter(envelope - envelope[::-1]))
        )
    weights = build_filter(record.protocol).weights
    # Without signal the bits are fair coins; a squeezed state falls below that, and others rise.
    forward, backward = (
        abs(weighted_sum(record.packed_bits, Filter(each))) ** 2 - np.vdot(each, each).real
        for each in (weights, weights[::-1])
    )
    return _exceeds_zero(backward * np.sign(backward.mean()) - forward * np.sign(forward.mean()))


def looks_inverted(record: Record) -> bool:
    """Whether the values point away from the known state's field, or most rounds count a photon."""
    if not record.protocol.has_phase:
        photons = record.state.mean_photons if record.state else 0.0
        return photons < record.rounds / 2 and _exceeds_zero(record.values - 0.6 * record.rounds)
    if record.state is None:
        return False
    alpha = mean_amplitude(record.state)
    field = np.sqrt(2) * alpha * np.exp(-1j * record.protocol.theta)
    field = field if np.iscomplexobj(record.values) else field.real
    return abs(field) > _CLEAR_FIELD and _exceeds_zero(-(record.values * np.conj(field)).real)
