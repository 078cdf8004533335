"""The weights that turn a shot's bits into J."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..model.checks import check_array, check_choice, check_real, read_only, shown
from ..model.instruments import RoundModel, nearest_noise
from ..model.noise import Noise, coherence_decay_rate, flip_probabilities, rate
from .interface import Heterodyne, PhaseEstimation, PhotonCounting, Protocol, check_swaps

FILTERS = ("mode_matched", "loss_matched", "unbiased")
FilterChoice: TypeAlias = str | Sequence[complex] | np.ndarray


@dataclass(frozen=True, eq=False)
class Filter:
    """J = offset + Σ weights[k]·X_k, where X_k is +1 for bit 0 and −1 for bit 1.

    Attributes:
        weights: Shape (rounds,); complex for heterodyne.
        offset: Zero, except for photon counting and to undo asymmetric readout error.
    """

    weights: np.ndarray
    offset: complex = 0.0


def build_filter(
    protocol: Protocol,
    filter: FilterChoice = "mode_matched",
    *,
    noise: Noise | RoundModel | None = None,
    vacuum_variance: float = 0.5,
) -> Filter:
    """The filter for a protocol.

    Args:
        protocol: Photon counting has one filter only, the plain count.
        filter: "mode_matched" is the paper's f_k = (φ_k/√2) exp(−½ Σ_{j<k} φ_j²).
            "loss_matched" follows the signal's faster decay under `noise` and gives the vacuum
            its variance. "unbiased" has that shape, scaled so that a weak field's mean J
            is its quadrature. An array is your own f_k for vacuum variance 1/2; heterodyne
            multiplies real ones by 2 and 2i in turn, and takes complex ones as they are.
        noise: What "loss_matched" and "unbiased" allow for.
        vacuum_variance: The scale of the quadratures: 0.25, 0.5 or 1.
    """
    protocol = check_swaps(protocol, "filter: its value is not a weighted sum of the bits")
    noise = nearest_noise(noise, protocol)
    scale = quadrature_scale(vacuum_variance)
    name = check_choice("filter", filter, FILTERS) if isinstance(filter, str) else None
    if isinstance(protocol, PhotonCounting):
        if name != "mode_matched" or scale != 1:
            raise ValueError("photon counting is a plain count: give no filter or vacuum_variance")
        return Filter(read_only(np.full(protocol.rounds, -0.5)), protocol.rounds / 2)

    streams = np.resize([2, 2j] if isinstance(protocol, Heterodyne) else [1.0], protocol.rounds)
    angles = protocol.coupling.angles
    offset = 0.0
    if name is None:
        weights = _user_weights(filter, streams)
    elif name == "mode_matched":
        weights = streams * angles / np.sqrt(2) * np.exp(-(np.cumsum(angles**2) - angles**2) / 2)
    else:
        weights = _matched_weights(name, angles, streams, noise)
    if name == "unbiased":
        from_g, from_e = flip_probabilities(noise.readout_error)
        offset = (from_g - from_e) * weights.sum()
    return Filter(read_only(scale * weights), scale * offset)


def check_filter(
    protocol: Protocol, filter: FilterChoice, noise: Any, vacuum_variance: float
) -> None:
    """Refuse what `Record.integrate` would. Phase estimation takes the default only."""
    default = isinstance(filter, str) and check_choice("filter", filter, FILTERS) == FILTERS[0]
    if isinstance(protocol, PhaseEstimation) and default:
        quadrature_scale(vacuum_variance)
    else:
        build_filter(protocol, filter, noise=noise, vacuum_variance=vacuum_variance)


def quadrature_scale(vacuum_variance: float) -> float:
    """The factor that takes quadratures from vacuum variance 1/2 to `vacuum_variance`."""
    if check_real("vacuum_variance", vacuum_variance) not in (0.25, 0.5, 1.0):
        raise ValueError(f"vacuum_variance must be 0.25, 0.5 or 1, got {shown(vacuum_variance)}")
    return float(np.sqrt(2 * vacuum_variance))


def signal_envelope(angles: np.ndarray, noise: Noise) -> np.ndarray:
    """The amplitude that a weak field hands to the qubit in each round, per unit amplitude."""
    decay = np.exp(-noise.round_time * (rate(noise.cavity_t1) / 2 + rate(noise.cavity_tphi)))
    # A qubit that was left in e amplifies the field, and answers it with the opposite sign.
    polarisation = 1 - 2 * noise.reset_error
    kept = 1 - polarisation * (1 - np.cos(angles[:-1]))
    return polarisation * np.sin(angles) * np.cumprod(np.append(1.0, kept * decay))


def collection_efficiency(angles: np.ndarray, noise: Noise) -> float:
    """The share of a weak field's signal that reaches the qubit."""
    # Reset errors correlate the bits, which lowers J's variance as much as the signal's power.
    envelope, polarisation = signal_envelope(angles, noise), abs(1 - 2 * noise.reset_error)
    return float(envelope @ envelope / polarisation) if polarisation else 0.0


def qubit_contrast(noise: Noise) -> float:
    """The factor by which readout error and qubit decoherence shrink ⟨X⟩."""
    decay = noise._qubit_exposure * coherence_decay_rate(noise.qubit_t1, noise.qubit_t2)
    readout = 1 - sum(flip_probabilities(noise.readout_error))
    return float(readout * np.exp(-decay))


def _matched_weights(
    name: str, angles: np.ndarray, streams: np.ndarray, noise: Noise
) -> np.ndarray:
    envelope = signal_envelope(angles, noise)
    contrast = qubit_contrast(noise) if name == "unbiased" else 1.0
    weights = np.zeros_like(streams)
    for stream in np.unique(streams):
        chosen = streams == stream
        power = envelope[chosen] @ envelope[chosen]
        if abs(contrast) * power < 1e-24:
            raise ValueError(
                f"filter {name!r} has no signal to match: the coupling or the readout contrast is 0"
            )
        norm = contrast * power if name == "unbiased" else np.sqrt(power / abs(stream))
        weights[chosen] = stream / abs(stream) * envelope[chosen] / (np.sqrt(2) * norm)
    return weights


def _user_weights(given: FilterChoice, streams: np.ndarray) -> np.ndarray:
    as_they_are = np.iscomplexobj(streams) and np.iscomplexobj(given)
    weights = check_array("filter", given, complex if as_they_are else float)
    if weights.shape != streams.shape:
        raise ValueError(
            f"filter must have one weight for each of the {len(streams)} rounds, "
            f"got shape {weights.shape}"
        )
    return weights if as_they_are else weights * streams
