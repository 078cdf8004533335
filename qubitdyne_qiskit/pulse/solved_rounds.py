"""Whole rounds, solved: the interaction, the basis rotation, the readout window and the frames."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._support.progress import progress_bar
from .._support.threads import single_threaded
from ..model.instruments import Branch, Instrument
from ..model.interactions import Round
from ..model.noise import readout_matrix
from .channel_curves import ChannelCurve, fit_curve
from .controls import Controls
from .decoherence import pulse_channel, steps_unitary, weak_channel
from .device_parameters import DeviceParameters
from .events import FrameChange, Readout, Reset, Wait
from .hamiltonians import Pulse, frame_factors, placement
from .kraus_algebra import completion, compress, products, total_effect
from .sequences import PlayedRound, calibrated_swap, played_round
from .window_channels import LEAKED, window_channels

MAX_PULSE_CUTOFF = 48
_FEWEST_ANGLES_TO_INTERPOLATE = 8


class Ramp(NamedTuple):
    """The range and the number of the angles that are solved together."""

    low: float
    high: float
    count: int


@dataclass(frozen=True)
class RoundSolver:
    """Solves the rounds that `controls` play on `device`. Results are remembered by its value.

    Attributes:
        device: The machine as it is, with any drift.
        controls: Its pulses.
        cutoff: Fock levels of the cavity.
        solver: What finds each pulse's propagator.
        covariant: Whether θ only rotates a round in phase space, so that one θ is solved for all.
        remembers: Whether a round can start outside g, as under feedback. If not, the reset's
            error is mixed into the start of every round.
    """

    device: DeviceParameters
    controls: Controls
    cutoff: int
    solver: str
    covariant: bool
    remembers: bool

    def __post_init__(self) -> None:
        if self.cutoff > MAX_PULSE_CUTOFF:
            raise ValueError(
                f"cutoff must be at most {MAX_PULSE_CUTOFF} at pulse level, got {self.cutoff}"
            )

    @property
    def starts(self) -> range:
        """The levels that a round can start in."""
        return range(min(self.device.levels, LEAKED + 1) if self.remembers else 1)

    def start_operators(self, start: int) -> np.ndarray:
        """From the cavity to transmon ⊗ cavity, shape (operators, states, cutoff)."""
        excited = 0.0 if self.remembers else self.device.reset_error
        shape = self.device.levels * self.cutoff, self.cutoff
        chances = {start: 1 - excited} | ({1: excited} if excited else {})
        return np.array(
            [np.sqrt(p) * np.eye(*shape, -level * self.cutoff) for level, p in chances.items()],
            complex,
        )

    def instruments(
        self, settings: Sequence[Round], progress: bool | None = None
    ) -> list[Instrument]:
        """An instrument for each setting; equal settings share one object."""
        distinct = list(dict.fromkeys(settings))
        ramps = self._ramps(distinct)
        solved = {}
        with progress_bar("Solving pulses", len(distinct), progress) as advance, single_threaded():
            for setting in distinct:
                solved[setting] = _instrument(self, setting, ramps[_family(setting)])
                advance(1)
        return [solved[setting] for setting in settings]

    def _ramps(self, settings: Sequence[Round]) -> dict[tuple[int, str], Ramp | None]:
        angles = defaultdict(set)
        for setting in settings:
            angles[_family(setting)].add(setting.interaction.angle)
        # An idealised device's pulses are tuned for each angle apart, so they are not smooth in it.
        fewest = np.inf if self.device.is_idealised else _FEWEST_ANGLES_TO_INTERPOLATE
        return {
            family: Ramp(min(each), max(each), len(each)) if len(each) >= fewest else None
            for family, each in angles.items()
        }

    def before_readout(self, setting: Round, start: int) -> np.ndarray:
        """Kraus operators from the cavity to transmon ⊗ cavity, at the start of the readout."""
        steps = played_round(self.device, self.controls, setting).steps
        return pulse_channel(self.device, steps, self.start_operators(start), self.solver)

    def recorded(self) -> np.ndarray:
        """P(bit | found), indexed [found, bit]. The readout takes every level above e for e."""
        return readout_matrix(self.device.readout_error)[np.minimum(range(self.device.levels), 1)]


def _family(setting: Round) -> tuple[int, str]:
    return setting.interaction.steps, setting.reset


@lru_cache(maxsize=512)
def _instrument(solver: RoundSolver, setting: Round, ramp: Ramp | None) -> Instrument:
    if solver.covariant and setting.theta:
        # K(θ) = exp(iθn) K(0) exp(−iθn)
        at_zero = _instrument(solver, replace(setting, theta=0.0), ramp)
        n = np.arange(solver.cutoff)
        turn = np.exp(1j * setting.theta * (n[:, None] - n))
        return replace(at_zero, kraus={b: turn * each for b, each in at_zero.kraus.items()})
    played = played_round(solver.device, solver.controls, setting)
    kraus: dict[Branch, np.ndarray] = {}
    for start in solver.starts:
        swapped = _swapped(solver, setting.interaction.angle, _family(setting), start, ramp)
        kraus |= _branches(solver, played, start, swapped)
    return Instrument(kraus, reset_error=solver.device.reset_error * solver.remembers)


@lru_cache(maxsize=128)
def _swapped(
    solver: RoundSolver, angle: float, family: tuple[int, str], start: int, ramp: Ramp | None
) -> np.ndarray:
    """Kraus operators from the cavity to transmon ⊗ cavity, after the interaction.

    Errors of the unitary would add up over a shot, so it is solved for every angle. The weak
    channel costs far more and matters far less, and along a ramp it is interpolated.
    """
    steps = calibrated_swap(solver.device, solver.controls, angle, *family).steps
    curve = _curve(solver, family, start, ramp) if ramp else None
    weak = curve.at(angle) if curve else _weak(solver, angle, family, start)
    return steps_unitary(solver.device, steps, solver.cutoff, solver.solver) @ weak


def _weak(solver: RoundSolver, angle: float, family: tuple[int, str], start: int) -> np.ndarray:
    steps = calibrated_swap(solver.device, solver.controls, angle, *family).steps
    return weak_channel(solver.device, steps, solver.start_operators(start), solver.solver)


@lru_cache(maxsize=6)
def _curve(
    solver: RoundSolver, family: tuple[int, str], start: int, ramp: Ramp
) -> ChannelCurve | None:
    return fit_curve(
        lambda angle: _weak(solver, angle, family, start), ramp.low, ramp.high, ramp.count * 2 // 3
    )


def _branches(
    solver: RoundSolver, played: PlayedRound, start: int, swapped: np.ndarray
) -> dict[Branch, np.ndarray]:
    """K = √P(bit | found) · frame(bit) · window(found, left) · ⟨found| rotation · swapped."""
    device = solver.device
    cutoff = solver.cutoff
    rotation = None
    for step in played.rotation:
        if isinstance(step, FrameChange):
            swapped = frame_factors(device, step, cutoff)[:, None] * swapped
        elif isinstance(step, Pulse):
            rotation = step
            # The other half of its placement is a phase of each level, which the readout loses.
            elapsed = sum(each.duration for each in played.swap.steps)
            swapped = swapped / placement(device, step, elapsed, cutoff)[:, None]

    composed = {}
    kraus = {}
    for bit, frame in enumerate(played.window.frames):
        parts = played.window.played(bit)
        if parts not in composed:  # only feedback makes the window depend on the bit
            endings = _endings(device, rotation, parts, cutoff, solver.solver)
            composed[parts] = {
                key: compress(products(each, swapped)) for key, each in endings.items()
            }
        turn = np.exp(1j * frame * np.arange(cutoff))[:, None]
        for (found, left), operators in composed[parts].items():
            if len(operators) and (chance := solver.recorded()[found, bit]):
                kraus[Branch(start, found, bit, left)] = np.sqrt(chance) * turn * operators
    mending = completion(sum(map(total_effect, kraus.values()), np.zeros((cutoff, cutoff))))
    return {branch: operators @ mending for branch, operators in kraus.items()}


@lru_cache(maxsize=8)
def _endings(
    device: DeviceParameters,
    rotation: Pulse | None,
    parts: tuple[Readout | Wait | Reset | Pulse, ...],
    cutoff: int,
    solver: str,
) -> dict[tuple[int, int], np.ndarray]:
    """All that follows the interaction, from transmon ⊗ cavity to the cavity, by (found, left)."""
    identity = np.eye(device.levels * cutoff, dtype=complex)[None]
    rotated = pulse_channel(device, [rotation] if rotation else [], identity, solver)
    endings = defaultdict(list)
    by_found = np.split(rotated, device.levels, axis=1)
    for found, by_left in enumerate(window_channels(device, parts, cutoff, solver)):
        projected = compress(by_found[found])
        for left, window in by_left.items():
            endings[min(found, LEAKED), left].append(products(window, projected))
    return {key: compress(np.concatenate(each)) for key, each in endings.items()}
