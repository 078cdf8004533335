"""The imperfections of a round, as physical parameters."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .checks import check_lifetime, check_positive, check_real, shown
from .units import parse_frequency, parse_time


@dataclass(frozen=True, kw_only=True, repr=False)
class Noise:
    """What goes wrong in a round. Every field is optional.

    Times are in seconds; text with a unit, such as "500 us", works too.

    A round is: the interaction; the cavity's decoherence for `round_time` and the qubit's for
    `qubit_time`; the basis rotation; the measurement; the reset.

    Attributes:
        round_time: The whole round, readout and reset included. The default is the paper's 1 µs.
        cavity_t1: Energy lifetime of the cavity.
        cavity_tphi: Pure dephasing time: ρ_mn decays as exp(−(m − n)² t/cavity_tphi).
        thermal_photons: The photon number that the cavity relaxes to. Needs `cavity_t1`.
        kerr: K/2π in hertz, with H = (K/2) a†a†aa.
        qubit_t1: Energy lifetime of the qubit.
        qubit_t2: Its coherence time, at most 2·`qubit_t1`, which is the default.
        qubit_time: How long the qubit decoheres before its basis rotation. The default is the
            whole round, the worst case. Decay during readout belongs in `readout_error`.
        readout_error: Probability of recording the wrong bit, or the pair
            (P(1 recorded | g), P(0 recorded | e)). The qubit itself is not flipped.
        reset_error: Probability that a reset leaves the qubit in e.
    """

    round_time: float = 1e-6
    cavity_t1: float | None = None
    cavity_tphi: float | None = None
    thermal_photons: float = 0.0
    kerr: float = 0.0
    qubit_t1: float | None = None
    qubit_t2: float | None = None
    qubit_time: float | None = None
    readout_error: float | tuple[float, float] = 0.0
    reset_error: float = 0.0

    def __post_init__(self) -> None:
        for name in (
            "round_time",
            "cavity_t1",
            "cavity_tphi",
            "qubit_t1",
            "qubit_t2",
            "qubit_time",
            "kerr",
        ):
            if isinstance(text := getattr(self, name), str):
                object.__setattr__(
                    self, name, (parse_frequency if name == "kerr" else parse_time)(name, text)
                )
        checked: dict[str, Any] = {
            name: check_lifetime(name, getattr(self, name))
            for name in ("cavity_t1", "cavity_tphi", "qubit_t1", "qubit_t2")
        }
        checked["round_time"] = check_positive("round_time", self.round_time)
        checked["thermal_photons"] = check_real("thermal_photons", self.thermal_photons, 0)
        checked["kerr"] = check_real("kerr", self.kerr)
        checked["readout_error"] = check_readout_error(self.readout_error)
        checked["reset_error"] = check_real("reset_error", self.reset_error, 0, 1)
        if self.qubit_time is not None:
            checked["qubit_time"] = check_real("qubit_time", self.qubit_time, 0, self.round_time)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        check_coherence(self.qubit_t1, self.qubit_t2)
        if self.thermal_photons and self.cavity_t1 is None:
            raise ValueError("thermal_photons needs cavity_t1, which sets how fast they arrive")

    @property
    def _qubit_exposure(self) -> float:
        """`qubit_time`, with its default filled in."""
        return self.round_time if self.qubit_time is None else self.qubit_time

    def __repr__(self) -> str:
        changed = [f for f in fields(self) if getattr(self, f.name) != f.default]
        return f"Noise({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in changed)})"


def rate(lifetime: float | None) -> float:
    return 0.0 if lifetime is None else 1 / lifetime


def coherence_decay_rate(t1: float | None, t2: float | None) -> float:
    return rate(t1) / 2 if t2 is None else rate(t2)


def check_coherence(t1: float | None, t2: float | None) -> None:
    if t1 is not None and t2 is not None and t2 > 2 * t1:
        raise ValueError(f"qubit_t2 must be at most 2 * qubit_t1 = {2 * t1:g}, got {t2:g}")


def check_readout_error(value: Any) -> float | tuple[float, float]:
    if np.ndim(value) == 0:
        return check_real("readout_error", value, 0, 1)
    if np.shape(value) != (2,):
        raise ValueError(
            "readout_error must be a probability or the pair (P(1 recorded | g), "
            f"P(0 recorded | e)), got {shown(value)}"
        )
    return check_real("readout_error", value[0], 0, 1), check_real("readout_error", value[1], 0, 1)


def flip_probabilities(readout_error: float | tuple[float, float]) -> tuple[float, float]:
    """The probability of a wrong bit from g and from e."""
    return readout_error if isinstance(readout_error, tuple) else (readout_error, readout_error)


def readout_matrix(readout_error: float | tuple[float, float]) -> np.ndarray:
    """P(recorded | true), indexed [true, recorded]."""
    from_g, from_e = flip_probabilities(readout_error)
    return np.array([[1 - from_g, from_g], [from_e, 1 - from_e]])


def as_noise(noise: Any) -> Noise:
    if noise is None:
        return Noise()
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise must be a Noise (or, in most places, a Device), got a {type(noise).__name__}; "
            'an Aer NoiseModel works only in run(..., backend="aer")'
        )
    return noise
