"""The imperfections of a round, as physical parameters. `channels.py` says what each one does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .parameters import (
    AMOUNT,
    ANGLE,
    DURATION,
    FRACTION,
    FREQUENCY,
    LIFETIME,
    PROBABILITY,
    PROBABILITY_PAIR,
    SHARE,
    WINDOW,
    OrText,
    parameter,
    read_parameters,
)

if TYPE_CHECKING:
    import numpy as np

# A dispersive shift can turn the cavity many times in one readout.
_TURN = ANGLE.up_to(math.inf)
_TURN_IN_E = "turn in e"
SIDEBAND_FIELDS = (
    "sideband_decay",
    "sideband_dephasing",
    "sideband_loss",
    "shelving",
    "shelved_rotation",
    "shelved_kerr",
)
"""Those that act only in rounds with a sideband."""


@dataclass(frozen=True, kw_only=True, repr=False)
class NoiseParameters:
    """The fields of `Noise`, which documents them."""

    # fmt: off
    round_time: OrText[float] = parameter(
        1e-6, DURATION, "The whole round, readout and reset included.", example="1 us")
    cavity_t1: OrText[float | None] = parameter(
        None, LIFETIME, "The cavity's energy lifetime.", example="500 us", source="cavity loss")
    cavity_tphi: OrText[float | None] = parameter(
        None, LIFETIME.up_to(10), "The cavity's pure dephasing time.", example="10 ms",
        source="cavity dephasing")
    thermal_photons: OrText[float] = parameter(
        0.0, AMOUNT, "The photon number that the cavity relaxes to.", example="0.01",
        source="cavity heating", beside=("cavity loss",))
    kerr: OrText[float] = parameter(
        0.0, FREQUENCY, "The cavity's Kerr constant, K/2pi.", example="-5 Hz", source="Kerr")
    qubit_t1: OrText[float | None] = parameter(
        None, LIFETIME.up_to(0.1), "The qubit's energy lifetime.", example="200 us",
        source="qubit relaxation", beside=(_TURN_IN_E,))
    qubit_t2: OrText[float | None] = parameter(
        None, LIFETIME.up_to(0.1), "The qubit's coherence time.", example="200 us",
        source="qubit dephasing")
    qubit_time: OrText[float | None] = parameter(
        None, WINDOW, "How long the qubit decoheres in a round; by default, all of it.",
        example="100 ns")
    readout_error: OrText[float | tuple[float, float]] = parameter(
        0.0, PROBABILITY_PAIR, "The probability of a wrong bit, or one from g and one from e.",
        example="0.005", source="readout", beside=(_TURN_IN_E,))
    reset_error: OrText[float] = parameter(
        0.0, PROBABILITY, "The probability that a reset leaves the qubit in e.", example="0.001",
        source="reset")
    detuning: OrText[float] = parameter(
        0.0, FREQUENCY, "The cavity's frequency minus that of its frame.", example="100 Hz",
        source="detuning")
    coupling_error: OrText[float] = parameter(
        0.0, FRACTION, "Every angle is played as (1 + this) times its value.", example="-0.01",
        source="coupling error")
    phase_offset: OrText[float] = parameter(
        0.0, ANGLE, "The quadrature that is read is theta plus this.", example="0.02",
        source="phase offset")
    rotation_error: OrText[float] = parameter(
        0.0, FRACTION, "The basis rotation turns (1 + this) times as far as it should.",
        example="0.001", source="rotation error")
    excited_rotation: OrText[float] = parameter(
        0.0, _TURN, "How far the cavity turns back when the qubit is found in e.", example="0.03",
        source=_TURN_IN_E)
    excited_time: OrText[float] = parameter(
        0.0, WINDOW, "How long the qubit then stays in e, and can decay, before its reset.",
        example="600 ns")
    feed_forward: OrText[float] = parameter(
        0.0, _TURN, "How far the controller turns the cavity forward after a recorded 1.",
        example="0.03", source=_TURN_IN_E)
    initial_excitation: OrText[float] = parameter(
        0.0, PROBABILITY, "The probability that the qubit starts the shot in e.", example="0.02",
        source="warm qubit", edition=3)
    leakage: OrText[float] = parameter(
        0.0, PROBABILITY, "The probability that a readout of e leaves the qubit in f.",
        example="0.004", source="leakage", edition=3)
    leakage_time: OrText[float | None] = parameter(
        None, LIFETIME.up_to(0.1), "The lifetime of f; by default, f lasts the whole shot.",
        example="8 us", edition=3)
    readout_error_per_photon: OrText[float] = parameter(
        0.0, PROBABILITY, "What each photon adds to the probability of a wrong bit.",
        example="0.002", source="photons in the readout", beside=(_TURN_IN_E,), edition=3)
    displacement_error: OrText[float] = parameter(
        0.0, FRACTION, "Every displacement is played as (1 + this) times its value.",
        example="0.01", source="displacement error", edition=3)
    trotter_asymmetry: OrText[float] = parameter(
        0.0, FRACTION, "A Trotter step has (1 + this*angle^2) times its displacements along x.",
        example="0.25", source="Trotter asymmetry", edition=3)
    sideband_decay: OrText[float] = parameter(
        0.0, PROBABILITY, "The probability that f decays while a sideband fills it.",
        example="0.006", source="sideband", edition=3)
    sideband_dephasing: OrText[float] = parameter(
        0.0, PROBABILITY, "The probability that a sideband takes each photon incoherently.",
        example="0.0005", source="sideband", edition=3)
    sideband_loss: OrText[float] = parameter(
        0.0, SHARE, "The share of the cavity's loss that dephases the qubit in a sideband.",
        example="0.3", source="loss in the sideband", beside=("cavity loss",), edition=3)
    shelving: OrText[float] = parameter(
        0.0, SHARE, "The probability that a sideband that starts in e parks the qubit in f.",
        example="1", source="shelving", beside=("readout", "reset", "warm qubit", _TURN_IN_E),
        edition=3)
    shelved_rotation: OrText[float] = parameter(
        0.0, _TURN, "How far the cavity turns back in such a round.", example="0.4", edition=3)
    shelved_kerr: OrText[float] = parameter(
        0.0, _TURN, "How much further it turns back for each photon.", example="-0.1", edition=3)
    # fmt: on

    def __post_init__(self) -> None:
        read_parameters(self)
        for name, time in (("qubit_time", self.qubit_time), ("excited_time", self.excited_time)):
            if time and time > self.round_time:
                raise ValueError(
                    f"{name} must be at most round_time, which is {self.round_time:g} s, got "
                    f"{time:g}; it is a part of the round"
                )
        check_coherence(self.qubit_t1, self.qubit_t2)
        if self.thermal_photons and self.cavity_t1 is None:
            raise ValueError("thermal_photons needs cavity_t1, which sets how fast they arrive")


def qubit_exposure(noise: NoiseParameters) -> float:
    """`qubit_time`, with its default filled in."""
    return noise.round_time if noise.qubit_time is None else noise.qubit_time


def has_sideband_faults(noise: NoiseParameters) -> bool:
    faults = noise.sideband_decay, noise.sideband_dephasing, noise.sideband_loss, noise.shelving
    return any(faults)


def rate(lifetime: float | None) -> float:
    return 0.0 if lifetime is None else 1 / lifetime


def coherence_decay_rate(t1: float | None, t2: float | None) -> float:
    return rate(t1) / 2 if t2 is None else rate(t2)


def pure_dephasing_time(t1: float | None, t2: float | None) -> float | None:
    """T_φ, from 1/T₂ = 1/(2T₁) + 1/T_φ; `None` if there is no pure dephasing."""
    dephasing = coherence_decay_rate(t1, t2) - rate(t1) / 2
    return 1 / dephasing if dephasing > 1e-9 * rate(t1) else None


def check_coherence(t1: float | None, t2: float | None) -> None:
    if t1 is not None and t2 is not None and t2 > 2 * t1:
        raise ValueError(f"qubit_t2 must be at most 2 * qubit_t1 = {2 * t1:g}, got {t2:g}")


def flip_probabilities(readout_error: float | tuple[float, float]) -> tuple[float, float]:
    """The probability of a wrong bit from g and from e."""
    return readout_error if isinstance(readout_error, tuple) else (readout_error, readout_error)


def readout_matrix(readout_error: float | tuple[float, float]) -> np.ndarray:
    """P(recorded | found), indexed [found, recorded]."""
    import numpy as np  # the command line's help lists the parameters, and must be quick

    from_g, from_e = flip_probabilities(readout_error)
    return np.array([[1 - from_g, from_g], [from_e, 1 - from_e]])
