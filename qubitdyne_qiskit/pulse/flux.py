"""The partial SWAP by tuning the qubit into resonance with the cavity.

The first guess has cosine edges around a flat top. Every sample is then tuned, against what the
edges, the line's filter and the near resonance of |e, n⟩ with |f, n − 1⟩ do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..model.interactions import Interaction
from .controls import Controls, Swap
from .device_kinds import FluxParameters
from .device_parameters import TWO_PI
from .events import FrameChange, JoinFrames
from .hamiltonians import Drive, Hamiltonian, Pulse
from .lines import FLUX
from .magnus import Evolution, pulse_unitary
from .swap_errors import SwapMatch, SwapTarget
from .tuning import least_squares, overdrive, step_areas
from .waveforms import Held

_TUNED_PHOTONS = 9
_STRENGTHS = np.concatenate([np.linspace(0, 1, 21), np.linspace(1.05, 1.1 + np.pi / 2, 33)])
_FINE_POINTS = 8
_MOST_KNOBS = 48
_MOST_SAMPLES = 4000
_COARSENING = 3
_HARMLESS_ERROR = 0.02
_RESTRAINT = 0.01
# Nearer to a full swap, the angle hardly grows with the pulse's length.
_REACH = 0.97 * np.pi / 2


class FluxControls(Controls[FluxParameters]):
    """Sampled flux pulses."""

    remedy = (
        "raise sample_rate, bandwidth or max_flux_shift, or lower coupling, which must be far "
        "below both the anharmonicity and idle_detuning"
    )

    @property
    def max_angle(self) -> float:
        return _REACH

    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        return _calibrate(self.device, angle)

    def interaction_time(self, interaction: Interaction) -> float:
        driven = _driven(self.device, abs(interaction.angle))
        return self.device.pulse_samples(0.0, driven) * self.device.sample_time


def plain_shift(device: FluxParameters, depth: float, top: float, times: np.ndarray) -> np.ndarray:
    """Cosine edges around a flat top of length `top`, `depth` times the way to resonance."""
    to_nearer_end = np.minimum(times, 2 * device.edge_time + top - times)
    risen = np.clip(to_nearer_end / device.edge_time, 0, 1)
    return -TWO_PI * device.idle_detuning * depth * np.sin(np.pi / 2 * risen) ** 2


def depth_and_top(device: FluxParameters, strength: float) -> tuple[float, float]:
    """The edges alone already swap, so up to 1 it is the depth that grows, and then the top."""
    return min(strength, 1), max(strength - 1, 0) / (TWO_PI * device.coupling)


def _driven(device: FluxParameters, angle: float) -> int:
    """Samples enough for the time on resonance and the edges, and one to spare."""
    on_resonance = angle / (TWO_PI * device.coupling)
    driven = math.ceil((on_resonance + 2 * device.edge_time) / device.sample_time) + 1
    if driven > _MOST_SAMPLES:
        raise ValueError(
            f"a flux pulse of angle {angle:.4g} would take {driven:,} samples, and the limit is "
            f"{_MOST_SAMPLES:,}; raise coupling or lower sample_rate"
        )
    return driven


def _plain_samples(device: FluxParameters, strength: float) -> np.ndarray:
    """The plain pulse, averaged over each sample."""
    depth, top = depth_and_top(device, strength)
    count = math.ceil((2 * device.edge_time + top) / device.sample_time)
    times = (np.arange(count * _FINE_POINTS) + 0.5) * device.sample_time / _FINE_POINTS
    return plain_shift(device, depth, top, times).reshape(count, -1).mean(axis=1)


@lru_cache(maxsize=32)
def _plain_angles(device: FluxParameters) -> np.ndarray:
    """The largest angle that one photon has been swapped by, up to each of `_STRENGTHS`."""
    angles = []
    for strength in _STRENGTHS:
        samples = _plain_samples(device, strength)
        waveform = Held.of(samples, len(samples) + device.settling_samples, device.sample_time)
        column = pulse_unitary(Hamiltonian(device, (Drive(FLUX, waveform),), 2))[:, 1]
        angles.append(np.arctan2(abs(column[2]), abs(column[1])))
    return np.maximum.accumulate(angles)


@lru_cache(maxsize=64)
def _shapes(device: FluxParameters, count: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """What a knob adds to the samples and to each step's area: a radian of the qubit's phase.

    Each sample has its own knob, unless they are many.
    """
    driven = count - device.settling_samples
    centres = np.linspace(0, driven - 1, min(driven, _MOST_KNOBS))
    tents = np.array([np.interp(np.arange(driven), centres, row) for row in np.eye(len(centres))])
    shapes = tents / (tents.sum(axis=1, keepdims=True) * device.sample_time)
    return shapes, step_areas(device, shapes, count, steps).real


@lru_cache(maxsize=4096)
def _calibrate(device: FluxParameters, angle: float) -> Swap:
    if angle < 1e-9:
        return Swap((FrameChange(),), 0.0)
    driven = _driven(device, angle)
    count = driven + device.settling_samples
    plain = _plain_samples(device, float(np.interp(angle, _plain_angles(device), _STRENGTHS)))
    plain = np.pad(plain, (0, driven))[:driven]

    def hamiltonian(waveform: Held) -> Hamiltonian:
        return Hamiltonian(device, (Drive(FLUX, waveform),), _TUNED_PHOTONS)

    first = hamiltonian(Held.of(plain, count, device.sample_time))
    # The large part of H is diagonal, so long steps will do until the frames are matched.
    steps = count * math.ceil(first.steps / (count * _COARSENING))
    shapes, areas = _shapes(device, count, steps)

    # A block holds |g, start⟩, |e, start − 1⟩ and so on, in that order; the vacuum is in none.
    members = first.blocks.members.T
    from_g = members[0] < _TUNED_PHOTONS
    rows, blocks = np.nonzero(from_g & (members < first.blocks.energies.size))
    level, n = np.divmod(np.append(0, members[rows, blocks]), _TUNED_PHOTONS)
    target = SwapTarget.of(angle, level, n, level + n)

    def compare(evolution: Evolution) -> SwapMatch:
        return target.match(np.append(1, evolution.final[rows, 0, blocks]))

    def errors(knobs: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        samples = plain + knobs @ shapes
        evolution = Evolution(hamiltonian(Held.of(samples, count, device.sample_time)), steps)
        match = compare(evolution)
        of_size, size_slopes = overdrive(samples, shapes, device.max_flux_shift)

        def slopes() -> np.ndarray:
            of_made = evolution.responses(1, 1)[0, rows, 0, blocks] @ areas.T
            return np.vstack([match.slopes(np.pad(of_made, ((1, 0), (0, 0)))), size_slopes])

        return np.append(match.errors, of_size), slopes

    knobs = least_squares(
        errors, np.zeros(len(shapes)), _RESTRAINT, tolerance=0.02, harmless=_HARMLESS_ERROR
    )
    best = Held.of(plain + knobs @ shapes, device.pulse_samples(0.0, driven), device.sample_time)
    played = hamiltonian(best := best.clipped(device.max_flux_shift))
    match = compare(Evolution(played, played.steps))
    joined = JoinFrames(device.qubit_frame / TWO_PI)
    return Swap((Pulse.on(FLUX, best, "flux pulse"), joined, match.frame), match.size)
