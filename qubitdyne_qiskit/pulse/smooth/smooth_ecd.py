"""Smooth echoed conditional displacements on a two-level qubit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...model.interactions import Interaction
from ..controls import Swap
from ..device_kinds import EcdParameters
from ..device_parameters import TWO_PI
from ..ecd import (
    MODEL_CUTOFF,
    TUNED_PHOTONS,
    EcdControls,
    echo_sequence,
    played_on_model,
    sequence_time,
)
from ..hamiltonians import Drive, Pulse, Step
from ..lines import CAVITY
from ..swap_errors import SwapMatch
from ..waveforms import Waveform
from .smooth_qubit import Nudge, SmoothControls, plain_rotation
from .smooth_tuning import match_swap, one_by_one, tune


class SmoothEcdControls(SmoothControls[EcdParameters]):
    remedy = EcdControls.remedy

    @property
    def max_angle(self) -> float:
        device = self.device
        return TWO_PI * abs(device.chi) * device.displacement_time * device.max_displacement

    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        return _calibrate(self.device, angle, steps)

    def interaction_time(self, interaction: Interaction) -> float:
        return sequence_time(self.device, interaction)

    def echoed_displacement(self, beta: complex) -> tuple[Step, ...]:
        return tuple(_echoed(self.device, beta, 0.0))


@dataclass(frozen=True)
class _Excursion(Waveform):
    """ε = i dα/dt, for α(t) = peak·sin²(πt/length)."""

    length: float
    peak: float

    @property
    def duration(self) -> float:
        return self.length

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        return 1j * self.peak * np.pi / self.length * np.sin(TWO_PI * times / self.length)

    def area(self, times: np.ndarray, line_time: float) -> np.ndarray:
        return 1j * self.peak * np.sin(np.pi * times / self.length) ** 2


def _echoed(device: EcdParameters, beta: complex, axis: float) -> list[Pulse]:
    """CD(β) and then R(π, axis)."""
    peak = 1j * beta / (TWO_PI * device.chi * device.displacement_time)
    waveform = _Excursion(device.displacement_time, abs(peak))
    out = Pulse.on(CAVITY, waveform, "displacement", float(np.angle(peak)))
    return [out, plain_rotation(device, np.pi, "echo").turned(axis), out.turned(np.pi)]


def _sequence(device: EcdParameters, angle: float, steps: int, knobs: np.ndarray) -> list[Pulse]:
    """As `ecd._sequence`, but that the cavity is nudged during the last quarter turn."""
    nudge, *changes = (knobs[::2] + 1j * knobs[1::2]).tolist()
    sizes = 1 + np.array(changes)
    echoes, last_axis = echo_sequence(steps)
    pulses = []
    for echo in echoes:
        quarter_turn = plain_rotation(device, np.pi / 2 * sizes[3 + echo.kind])
        pulses.append(quarter_turn.turned(echo.rotation_axis))
        pulses += _echoed(device, complex(angle * echo.beta * sizes[echo.kind]), echo.echo_axis)
    last = plain_rotation(device, np.pi / 2 * sizes[6]).turned(last_axis)
    beside = Drive(CAVITY, Nudge(device.rotation_time, nudge))
    return [*pulses, replace(last, drives=(*last.drives, beside))]


@lru_cache(maxsize=4096)
def _calibrate(device: EcdParameters, angle: float, steps: int) -> Swap:
    def compare(knobs: np.ndarray) -> SwapMatch:
        made = played_on_model(device, _sequence(device, angle, steps, knobs))
        return match_swap(made.reshape(2 * MODEL_CUTOFF, TUNED_PHOTONS), angle)

    knobs = tune(one_by_one(lambda knobs: compare(knobs).errors), np.zeros(16), restraint=3e-2)
    match = compare(knobs)
    return Swap((*_sequence(device, angle, steps, knobs), match.frame), match.size)
