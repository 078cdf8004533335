"""From a protocol's bits to its values, under a chosen filter and scale."""

from __future__ import annotations

import numpy as np

from .._support.progress import progress_bar
from ..model.checks import check_real, read_only, shown
from ..model.round_models import Noise, NoiseLike, check_noise
from .interface import LOG_SCORE, Protocol, check_protocol
from .weights import Filter, FilterChoice, weighted_sum

_SHOTS_AT_A_TIME = 16_384


def build_filter(
    protocol: Protocol,
    filter: FilterChoice = "mode_matched",
    *,
    noise: NoiseLike | None = None,
    vacuum_variance: float = 0.5,
) -> Filter:
    """The weights and the offset of J = offset + Σ f_k X_k, for a protocol.

    Args:
        protocol: Photon counting has the plain count, and "unbiased", which takes off the dark
            counts and makes up for missed photons.
        filter: "mode_matched" is the paper's f_k = (φ_k/√2) exp(−½ Σ_{j<k} φ_j²).
            "loss_matched" follows the signal as it decays and turns under `noise`, and gives the
            vacuum its variance. "unbiased" has that shape, scaled and shifted so that a weak
            field's mean J is its quadrature. An array is your own f_k for vacuum variance 1/2;
            heterodyne multiplies real ones by 2 and 2i in turn, and takes complex ones as they are.
        noise: What "loss_matched" and "unbiased" allow for.
        vacuum_variance: The scale of the quadratures: 0.25, 0.5 or 1.

    Returns:
        A `Filter`, whose `weights` have shape (rounds,).

    Example:
        >>> qd.build_filter(qd.Homodyne(qd.Coupling.constant(0.2, 3))).weights.round(4)
        array([0.1414, 0.1386, 0.1359])
    """
    chosen = check_filter(protocol, filter, noise, vacuum_variance)
    if chosen is None:
        raise ValueError(
            f"{protocol.name} has no filter: its value is not a weighted sum of the bits"
        )
    return chosen


def check_filter(
    protocol: Protocol, filter: FilterChoice, noise: NoiseLike | None, vacuum_variance: float
) -> Filter | None:
    """`build_filter`, but `None` where the protocol computes its values in another way."""
    scale = quadrature_scale(vacuum_variance)
    if scale != 1 and not check_protocol(protocol).has_phase:
        value = "gives a score" if protocol.measures == LOG_SCORE else "is a plain count"
        raise ValueError(f"{protocol.name} {value}: give no vacuum_variance")
    chosen = check_protocol(protocol).filter(filter, nearest_noise(noise, protocol))
    return chosen and Filter(read_only(scale * chosen.weights), scale * chosen.offset)


def shot_values(
    protocol: Protocol,
    packed: np.ndarray,
    filter: FilterChoice,
    noise: NoiseLike | None,
    vacuum_variance: float,
) -> np.ndarray:
    """Each shot's value, from packed bits. A plain count is made of integers."""
    if (chosen := check_filter(protocol, filter, noise, vacuum_variance)) is not None:
        values = weighted_sum(packed, chosen)
        is_count = not protocol.has_phase and (chosen.weights == -0.5).all()
        return np.rint(values).astype(int) if is_count else values
    parts = []
    with progress_bar("Estimating", len(packed)) as advance:
        for first in range(0, len(packed), _SHOTS_AT_A_TIME):
            chunk = packed[first : first + _SHOTS_AT_A_TIME]
            bits = np.unpackbits(chunk, axis=1, count=protocol.rounds, bitorder="little")
            parts.append(protocol.values(bits.view(np.int8)))
            advance(len(bits))
    values = np.concatenate(parts)
    return quadrature_scale(vacuum_variance) * values if protocol.has_phase else values


def nearest_noise(noise: NoiseLike | None, protocol: Protocol) -> Noise:
    """The gate-level noise that stands in for `noise` in this protocol."""
    return check_noise(noise).gate_level(protocol.outline())


def quadrature_scale(vacuum_variance: float) -> float:
    """The factor that takes quadratures from vacuum variance 1/2 to `vacuum_variance`."""
    if check_real("vacuum_variance", vacuum_variance) not in (0.25, 0.5, 1.0):
        raise ValueError(f"vacuum_variance must be 0.25, 0.5 or 1, got {shown(vacuum_variance)}")
    return float(np.sqrt(2 * vacuum_variance))
