"""A whole round, solved: pulses, readout, reset and feed-forward."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._support.progress import progress_bar
from .._support.threads import single_threaded
from ..model.instruments import Branch, Instrument
from ..model.interactions import Round
from ..model.noise import readout_matrix
from ..model.operators import phase_shift
from .decoherence import completed, compress, products, pulse_channel, waiting_channels
from .devices import Device
from .schedules import round_schedule

MAX_PULSE_CUTOFF = 48


@dataclass(frozen=True, eq=False)
class SolvedRound:
    """The stages of a round, and the instrument that they make together.

    Attributes:
        pulses: Kraus operators from the cavity to transmon ⊗ cavity, at the start of the readout.
        waiting: For each level found, the cavity's channel until the reset ends.
        recorded: P(bit | level), indexed [level, bit]. The readout takes f for e.
        frames: The cavity's frame change after each recorded bit.
        instrument: All of it, on the cavity alone.
    """

    pulses: np.ndarray
    waiting: list[np.ndarray]
    recorded: np.ndarray
    frames: tuple[float, float]
    instrument: Instrument

    @property
    def leakage(self) -> np.ndarray:
        """The operator whose mean is the probability that the readout finds f."""
        into_f = self.pulses[:, 2 * self.pulses.shape[2] :]
        return np.einsum("kim,kin->mn", into_f.conj(), into_f)


def solve_rounds(
    device: Device,
    schedule: Sequence[Round],
    cutoff: int,
    solver: str,
    progress: bool | None = None,
) -> list[SolvedRound]:
    if cutoff > MAX_PULSE_CUTOFF:
        raise ValueError(f"cutoff must be at most {MAX_PULSE_CUTOFF} at pulse level, got {cutoff}")
    distinct = list(dict.fromkeys(schedule))
    for setting in distinct:
        device._check(setting)
    solved = {}
    with progress_bar("Solving pulses", len(distinct), progress) as advance, single_threaded():
        for setting in distinct:
            solved[setting] = _solve(device, setting, cutoff, solver)
            advance(1)
    return [solved[setting] for setting in schedule]


@lru_cache(maxsize=256)
def _solve(device: Device, setting: Round, cutoff: int, solver: str) -> SolvedRound:
    played, levels = round_schedule(device, setting), device._levels
    before = np.sqrt([1 - device.reset_error, device.reset_error])
    start = np.array(
        [a * np.eye(levels * cutoff, cutoff, -k * cutoff) for k, a in enumerate(before) if a],
        complex,
    )
    pulses = pulse_channel(device, played._steps, start, cutoff, solver)
    waiting = waiting_channels(device, played._window.duration, cutoff)
    recorded = readout_matrix(device.readout_error)[[0, 1, 1][:levels]]
    by_level = [
        compress(products(channel, compress(found)))
        for channel, found in zip(waiting, np.split(pulses, levels, axis=1), strict=True)
    ]
    branches = {
        Branch(0, found, bit, 0): np.sqrt(recorded[found, bit]) * phase_shift(frame, cutoff) @ kraus
        for found, kraus in enumerate(by_level)
        for bit, frame in enumerate(played._window.frames)
        if recorded[found, bit] and len(kraus)
    }
    ends = np.cumsum([len(kraus) for kraus in branches.values()])[:-1]
    complete = np.split(completed(np.concatenate(list(branches.values()))), ends)
    instrument = Instrument(dict(zip(branches, complete, strict=True)))
    return SolvedRound(pulses, waiting, recorded, played._window.frames, instrument)
