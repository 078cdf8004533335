"""A smooth flux pulse on a two-level qubit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ...model.interactions import Interaction
from ..controls import Swap
from ..device_kinds import FluxParameters
from ..device_parameters import TWO_PI
from ..events import FrameChange, JoinFrames
from ..flux import depth_and_top, plain_shift
from ..hamiltonians import Drive, Hamiltonian, Pulse
from ..lines import FLUX
from ..magnus import pulse_unitary
from ..swap_errors import SwapMatch
from ..waveforms import Waveform
from .smooth_qubit import SmoothControls
from .smooth_tuning import match_swap, one_by_one, tune

_TUNED_PHOTONS = 9


class SmoothFluxControls(SmoothControls[FluxParameters]):
    remedy = "shorten edge_time or lower coupling, which must be far below idle_detuning"

    @property
    def max_angle(self) -> float:
        return _strongest(self.device)[1]

    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        return _calibrate(self.device, angle)

    def interaction_time(self, interaction: Interaction) -> float:
        return (
            abs(interaction.angle) / (TWO_PI * self.device.coupling) + 1.5 * self.device.edge_time
        )


@dataclass(frozen=True)
class _FlatTop(Waveform):
    device: FluxParameters
    depth: float
    top: float

    @property
    def duration(self) -> float:
        return 2 * self.device.edge_time + self.top

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        return plain_shift(self.device, self.depth, self.top, times)

    def unitary(self, cutoff: int) -> np.ndarray:
        return pulse_unitary(Hamiltonian(self.device, (Drive(FLUX, self),), cutoff))


def _angle(device: FluxParameters, strength: float) -> float:
    from_one_photon = _FlatTop(device, *depth_and_top(device, strength)).unitary(2)[:, 1]
    return float(np.arctan2(abs(from_one_photon[2]), abs(from_one_photon[1])))


@lru_cache(maxsize=32)
def _strongest(device: FluxParameters) -> tuple[float, float]:
    """The strength that swaps furthest, and its angle."""
    best = minimize_scalar(lambda s: -_angle(device, s), bounds=(1, 1.1 + np.pi / 2))
    return float(best.x), float(-best.fun)


@lru_cache(maxsize=4096)
def _calibrate(device: FluxParameters, angle: float) -> Swap:
    if angle < 1e-9:
        return Swap((FrameChange(),), 0.0)
    strongest, reach = _strongest(device)
    strength = brentq(lambda s: _angle(device, s) - min(angle, reach), 0, strongest, xtol=1e-8)
    waveform = _FlatTop(device, *depth_and_top(device, strength))

    def compare(trial: _FlatTop) -> SwapMatch:
        return match_swap(trial.unitary(_TUNED_PHOTONS)[:, :_TUNED_PHOTONS], angle)

    def varied(knobs: np.ndarray) -> _FlatTop:
        overshoot, length = knobs.tolist()
        return _FlatTop(device, 1 + overshoot / 100, abs(length) / (TWO_PI * device.coupling))

    if waveform.top:
        # The edges, all on one side of resonance, act as a Kerr term; an overshoot undoes it.
        errors = one_by_one(lambda knobs: compare(varied(knobs)).errors)
        waveform = varied(tune(errors, np.array([0, strength - 1]), restraint=1e-4))
    match = compare(waveform)
    joined = JoinFrames(device.qubit_frame / TWO_PI)
    return Swap((Pulse.on(FLUX, waveform, "flux pulse"), joined, match.frame), match.size)
