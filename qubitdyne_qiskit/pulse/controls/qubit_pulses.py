"""The transmon's pulses, and `Controls`: the calibrated operations that every device has.

A pulse is a raised cosine times a short cosine series with complex coefficients. The quadrature of
DRAG (Motzoi, Gambetta, Rebentrost and Wilhelm, Phys. Rev. Lett. 103, 110501 (2009)) is one such
series; the other coefficients also remove what DRAG leaves, and make the pulse the same at every
photon number in spite of the dispersive shift.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import ClassVar, Generic, NamedTuple, TypeAlias

import numpy as np

from ...model.cache import cached
from ...model.interactions import BASIS_ROTATION, EQUATOR, Interaction
from ...model.operators import qubit_rotation
from ..devices.parameters import DeviceParameters
from .events import FrameChange
from .hamiltonians import Drive, Evolution, Hamiltonian, Pulse, Step
from .lines import CAVITY, EF, QUBIT, ControlLine, Held, Kind, driven_fractions, raised_cosine
from .tuning import (
    DIFFERENCE,
    TUNED_LEVELS,
    Linearised,
    Tunable,
    Tuned,
    fit_line,
    least_squares,
    level_weights,
    phases,
    step_areas,
    with_overdrive,
)

HARMONICS = 8
# A bias in the outcome of the input g adds up over all the rounds of a shot.
_BIAS_WEIGHT = 40
# An error of this size is worth a radian of area. Without it, a pulse would grow to its line's
# limit to remove errors that do no harm.
_REGULARISATION = 8e-3
_TILTS_EACH_WAY = 5


@dataclass(frozen=True, eq=False)
class TunedPulse:
    """A pulse, and the phases by which it differs from its ideal.

    Attributes:
        pulse: What is played.
        turns: How far it turns the cavity when it ends in g, and in e.
        input_phases: For each photon number, the extra phase that the excited input gets.
        series: What it was chosen from.
        parameters: Its place in that.
    """

    pulse: Pulse
    turns: np.ndarray
    input_phases: np.ndarray
    series: PulseSeries
    parameters: np.ndarray


@dataclass(frozen=True, eq=False)
class Mismatch:
    """How some trial pulses differ from their ideal; the last axis of each array is the trial.

    Attributes:
        errors: Weighted, shape (errors, n, trials).
        turns: As in `TunedPulse`.
        input_phases: As in `TunedPulse`.
    """

    errors: np.ndarray
    turns: np.ndarray
    input_phases: np.ndarray


Comparison: TypeAlias = Callable[[np.ndarray], Mismatch]
"""Takes the amplitudes [output level, input, n, trial] from g and one excited level."""


def _compare_with_phases_free(
    made: np.ndarray, ideal: np.ndarray, any_input_phase: bool
) -> Mismatch:
    """Compare pulses with an ideal, but for the phases that cost nothing.

        made[out, in](n) ≈ exp(i(offset_out + turn_out·n)) · ideal[out, in] · exp(i·input_in(n))

    An output's offset is lost in the measurement, and its turn goes into the cavity's frame. The
    excited input's phase goes into the qubit's frame, so it must be the same for all n, unless
    `any_input_phase` says that the interaction undoes it for each n apart.

    Args:
        made: Amplitudes [output level, input, n, trial]. The inputs are g and one excited level.
        ideal: Amplitudes [output, input], where the outputs are g and e.
        any_input_phase: As above.
    """
    ideal = _on_levels(ideal, len(made))
    photons = made.shape[2]
    n = np.arange(photons)[:, None]
    weights = level_weights(photons)
    # Each output's phase is read from the input g, or shared where g does not lead there.
    rows = [row if ideal[row, 0] else 0 for row in range(len(made))]
    lines = [fit_line(phases(made[row, 0] / ideal[row, 0])) for row in rows]
    output_phases = np.array([offset + turn * n for offset, turn in lines])
    made = made * np.exp(-1j * output_phases)[:, None]

    overlap = np.einsum("o,ont->nt", ideal[:, 1].conj(), made[:, 1])
    if not any_input_phase:
        overlap = (weights**2 @ overlap) * np.ones_like(overlap)
    input_phases = np.angle(overlap)
    made[:, 1] *= np.exp(-1j * input_phases)

    bias = abs(made[0, 0]) ** 2 - 0.5 if ideal[1, 0] else made[1, 0]
    errors = np.concatenate([*(made - ideal[..., None, None]), _BIAS_WEIGHT * bias[None]])
    turns = np.array([turn for _, turn in lines[:2]])
    return Mismatch(errors * np.sqrt(weights)[:, None], turns, input_phases)


def _compare_with_phases_of(made: np.ndarray, basis: TunedPulse, ideal: np.ndarray) -> Mismatch:
    """`_compare_with_phases_free`, but the turns and the input's phases are those of `basis`."""
    n = np.arange(made.shape[2])
    weights = level_weights(len(n))
    made = made.copy()
    made[:2] *= np.exp(-1j * np.outer(basis.turns, n))[:, None, :, None]
    made[:, 1] *= np.exp(-1j * basis.input_phases)[:, None]
    offsets = np.angle(np.einsum("oi,oint,n->ot", ideal.conj(), made[:2], weights))
    made[:2] *= np.exp(-1j * offsets)[:, None, None]
    errors = np.concatenate(list(made - _on_levels(ideal, len(made))[..., None, None]))
    weighted = errors * np.sqrt(weights)[:, None]
    return Mismatch(weighted, basis.turns[:, None], basis.input_phases[:, None])


def _compare_flips(made: np.ndarray) -> Mismatch:
    """Compare pulses [output, input, n, trial] with a flip of a qubit that is in g or in e.

    All that counts is that it arrives, and turns the cavity by an angle that a frame can undo.
    """
    n = np.arange(made.shape[2])[:, None]
    errors = made.copy()
    turns = []
    for output in (0, 1):
        arrived = made[output, 1 - output]
        offset, turn = fit_line(phases(arrived))
        errors[output, 1 - output] = arrived * np.exp(-1j * (offset + turn * n)) - 1
        turns.append(turn)
    weighted = np.concatenate(list(errors)) * np.sqrt(level_weights(len(n)))[:, None]
    return Mismatch(weighted, np.array(turns), np.zeros(made.shape[2:]))


def _compare_in_vacuum(made: np.ndarray, ideal: np.ndarray) -> Mismatch:
    """Compare pulses with an ideal, but for a global phase, with the cavity empty."""
    ideal = _on_levels(ideal, len(made))
    in_vacuum = made[:, :, :1]
    common = np.angle(np.einsum("oi,oint->nt", ideal.conj(), in_vacuum))
    errors = in_vacuum * np.exp(-1j * common) - ideal[..., None, None]
    return Mismatch(10 * np.concatenate(list(errors)), np.zeros((2, 1)), np.zeros((1, 1)))


def _on_levels(on_qubit: np.ndarray, levels: int) -> np.ndarray:
    """A 2×2 ideal, with a row of zeros for each level above e."""
    return np.pad(on_qubit + 0j, ((0, levels - 2), (0, 0)))


@dataclass(frozen=True, eq=False)
class QubitTarget:
    """What a transmon pulse is tuned to do.

    Attributes:
        name: The pulse's.
        line: What carries it.
        area: Of the plain raised cosine that tuning starts from.
        compare: What judges a trial.
    """

    name: str
    line: ControlLine
    area: float
    compare: Comparison


def _with_phases_free(ideal: np.ndarray, any_input_phase: bool) -> Comparison:
    return partial(_compare_with_phases_free, ideal=ideal, any_input_phase=any_input_phase)


_INTO_Z = qubit_rotation(BASIS_ROTATION, 0)
BEFORE_READOUT = QubitTarget(
    "basis rotation", QUBIT, BASIS_ROTATION, _with_phases_free(_INTO_Z, any_input_phase=False)
)
AFTER_COMB = replace(BEFORE_READOUT, compare=_with_phases_free(_INTO_Z, any_input_phase=True))
F_TO_E = QubitTarget(
    "f to e", EF, np.pi / np.sqrt(2), _with_phases_free(np.diag([1, -1j]), any_input_phase=True)
)
FLIP = QubitTarget("pi pulse", QUBIT, np.pi, _compare_flips)


@lru_cache(maxsize=256)
def gate(device: DeviceParameters, angle: float) -> Pulse:
    """R(angle, 0) itself, but for a global phase, with the cavity empty."""
    compare = partial(_compare_in_vacuum, ideal=qubit_rotation(angle, 0))
    return _tune(_SampledSeries(device, QubitTarget("rotation", QUBIT, angle, compare), 1)).pulse


@dataclass(frozen=True)
class PulseSeries(ABC):
    """The pulses that a target's is chosen from, and their model at the n below `photons`.

    The parameters are the coefficients' real parts, and then their imaginary ones.
    """

    device: DeviceParameters
    target: QubitTarget
    photons: int

    @abstractmethod
    def fit(self, compare: Comparison, guess: np.ndarray | None) -> np.ndarray:
        """The parameters near `guess`, or near the plain pulse, that `compare` likes best."""

    @abstractmethod
    def pulse(self, parameters: np.ndarray) -> Pulse:
        """What is played for these parameters."""

    @abstractmethod
    def mismatch(self, compare: Comparison, parameters: np.ndarray) -> Mismatch:
        """How that pulse compares."""


class _SampledSeries(PulseSeries):
    """The series as it will be played: held, filtered, and on all the transmon's levels."""

    @cached_property
    def _count(self) -> int:
        return self.device.pulse_samples(self.device.rotation_time)

    @cached_property
    def _shapes(self) -> np.ndarray:
        fractions = driven_fractions(self.device, self._count)
        cosines = np.cos(np.pi * np.outer(np.arange(min(HARMONICS, len(fractions))), fractions))
        series = cosines * raised_cosine(fractions) / (len(fractions) * self.device.sample_time)
        return np.concatenate([series, 1j * series])

    @cached_property
    def _plain(self) -> np.ndarray:
        return self.target.area * np.eye(len(self._shapes))[0]

    @cached_property
    def _steps(self) -> int:
        return self._hamiltonian(self._waveform(2 * self._plain)).steps

    def _waveform(self, parameters: np.ndarray) -> Held:
        return Held.of(parameters @ self._shapes, self._count, self.device.sample_time)

    def _hamiltonian(self, waveform: Held) -> Hamiltonian:
        return Hamiltonian(self.device, (Drive(self.target.line, waveform),), self.photons)

    def _compared(self, compare: Comparison, made: np.ndarray) -> Mismatch:
        line = self.target.line
        to_own_frames = np.exp(1j * line.beat(self.device) * self._count * self.device.sample_time)
        made = to_own_frames[:, None, None, None] * made
        return compare(made[:, [0, 2]] if line is EF else made[:, :2])

    def fit(self, compare: Comparison, guess: np.ndarray | None) -> np.ndarray:
        shapes = self._shapes
        inputs = 3 if self.target.line is EF else 2
        areas = step_areas(self.device, shapes, self._count, self._steps)
        by_strength = np.array([areas.real, areas.imag])  # [term, parameter, step]

        def gate_errors(made: np.ndarray) -> np.ndarray:
            return self._compared(compare, made).errors.reshape(-1, made.shape[-1])

        def errors(parameters: np.ndarray) -> Linearised:
            evolution = Evolution(self._hamiltonian(self._waveform(parameters)), self._steps)
            made = evolution.final[:, :inputs, :, None]
            of_gate = gate_errors(made)

            def slopes() -> np.ndarray:
                responses = evolution.responses(2, inputs)
                changes = np.tensordot(responses, by_strength, ((0, 4), (0, 2)))
                return (gate_errors(made + DIFFERENCE * changes) - of_gate) / DIFFERENCE

            samples = parameters @ shapes
            return with_overdrive((of_gate, slopes), samples, shapes, self.device.max_rabi)

        return least_squares(errors, self._plain if guess is None else guess, _REGULARISATION)

    def pulse(self, parameters: np.ndarray) -> Pulse:
        waveform = self._waveform(parameters).clipped(self.device.max_rabi)
        return Pulse.on(self.target.line, waveform, self.target.name)

    def mismatch(self, compare: Comparison, parameters: np.ndarray) -> Mismatch:
        hamiltonian = Hamiltonian(self.device, self.pulse(parameters).drives, self.photons)
        return self._compared(compare, Evolution(hamiltonian, self._steps).final[..., None])


@lru_cache(maxsize=192)
def _tune(series: PulseSeries) -> TunedPulse:
    compare = series.target.compare
    tuned = cached(("qubit pulse", series), lambda: {"parameters": series.fit(compare, None)})
    best = tuned["parameters"]
    found = series.mismatch(compare, best)
    return TunedPulse(series.pulse(best), found.turns[:, 0], found.input_phases[:, 0], series, best)


@dataclass(frozen=True)
class _Tilts(Tunable):
    """R(−t, 0) for t from 0 to π, each with the phases of the basis rotation R(−π/2, 0).

    So all tilts share its frame changes, its readout window and the interaction's pulses. Its mere
    multiples would miss by up to a fifth in amplitude on the presets, near t = π.
    """

    negligible = 0.01

    basis: TunedPulse

    @property
    def key(self) -> object:
        return "tilt", self.basis.series

    def _comparison(self, tilt: float) -> Comparison:
        return partial(_compare_with_phases_of, basis=self.basis, ideal=qubit_rotation(-tilt, 0))

    def tune(self, angle: float, guess: np.ndarray | None) -> np.ndarray:
        return self.basis.series.fit(self._comparison(angle), guess)

    def error(self, angle: float, parameters: np.ndarray) -> float:
        found = self.basis.series.mismatch(self._comparison(angle), parameters)
        return float(np.linalg.norm(found.errors))

    @cached_property
    def _nodes(self) -> list[Tuned]:
        """From the middle outwards, each from its neighbour, which keeps to one solution."""
        middle = self.tuned(EQUATOR, self.basis.parameters)
        lower, upper = [middle], [middle]
        for away in np.linspace(0, EQUATOR, _TILTS_EACH_WAY + 1)[1:].tolist():
            for side, tilt in ((lower, EQUATOR - away), (upper, EQUATOR + away)):
                further = (tilt - side[-1].angle) / EQUATOR * middle.parameters
                side.append(self.tuned(tilt, side[-1].parameters + further))
        return lower[::-1] + upper[1:]

    def pulse(self, tilt: float) -> Pulse:
        nearest = sorted(self._nodes, key=lambda node: abs(node.angle - tilt))[:4]
        parameters = self.interpolated(sorted(nearest, key=lambda node: node.angle), tilt)
        return self.basis.series.pulse(parameters)


_tilts = lru_cache(maxsize=16)(_Tilts)


@lru_cache(maxsize=4096)
def _tilted(basis: TunedPulse, tilt: float) -> Pulse:
    """R(−tilt, 0) for a tilt from 0 to π, in the place of `basis`."""
    return basis.pulse if tilt == EQUATOR else _tilts(basis).pulse(tilt)


class Swap(NamedTuple):
    """A calibrated interaction.

    Attributes:
        steps: Pulses and frame changes that make the partial SWAP on a qubit in g.
        error: What calibration left, as `SwapMatch.size`.
    """

    steps: tuple[Step, ...]
    error: float


@dataclass(frozen=True)
class Controls(ABC, Generic[Kind]):
    """The pulses that are tuned for `device`, which has no drift and no decoherence."""

    remedy: ClassVar[str]
    """What to change if the interaction cannot be calibrated."""
    cancels_kerr: ClassVar[bool] = False
    """Whether the interaction undoes the Kerr phase of the whole round."""

    device: Kind

    @property
    @abstractmethod
    def max_angle(self) -> float:
        """The largest φ of one step of the interaction."""

    @abstractmethod
    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        """The partial SWAP of an angle φ ≥ 0, in a round with that readout window."""

    @abstractmethod
    def interaction_time(self, interaction: Interaction) -> float:
        """Its length in seconds, without tuning it; approximate for an idealised flux pulse."""

    @property
    def idle_device(self) -> Kind:
        """The machine as the qubit pulses and the window's frames should see it."""
        return self.device.quietly(kerr=0.0) if self.cancels_kerr else self.device

    def qubit_pulse(self, target: QubitTarget, photons: int = TUNED_LEVELS) -> TunedPulse:
        """The pulse that meets the target at the photon numbers below `photons`."""
        return _tune(self.series(target, photons))

    def series(self, target: QubitTarget, photons: int) -> PulseSeries:
        """The pulses that it can choose from for that."""
        return _SampledSeries(self.idle_device, target, photons)

    def basis_rotation(self) -> TunedPulse:
        """R(−π/2, 0) before a measurement."""
        return self.qubit_pulse(BEFORE_READOUT)

    def readout_rotation(self, theta: float, tilt: float = EQUATOR) -> tuple[FrameChange, Pulse]:
        """R(−tilt, θ) before a measurement, with its axis in the qubit's frame."""
        tilt = math.remainder(tilt, 2 * np.pi)
        axis = theta + np.pi if tilt < 0 else theta
        pulse = _tilted(self.basis_rotation(), abs(tilt))
        return FrameChange(qubit=-axis - self.input_phase()), pulse

    def input_phase(self) -> float:
        """The extra phase that the basis rotation gives to e, and that a frame must undo."""
        return float(self.basis_rotation().input_phases[0])

    def flip(self) -> TunedPulse:
        """The π pulse of an echo in the readout window, or of a feedback reset."""
        return self.qubit_pulse(FLIP)

    def rotation(self, angle: float, axis: float) -> Pulse:
        """R(angle, axis), tuned with the cavity empty."""
        angle = (angle + np.pi) % (2 * np.pi) - np.pi
        return gate(self.device, abs(angle)).turned(axis + np.pi * (angle < 0))

    def displacement(self, alpha: complex) -> tuple[Step, ...]:
        """D(α) with the qubit in g, for as long as a qubit pulse or as the drive's limit needs.

        The cavity turns at the rate λ in its frame, so a pulse centred on t makes
        exp(−iλTn) D(area·exp(iλt)); its phase and a frame change undo both turns.
        """
        device = self.device
        largest = device.max_cavity_drive or np.inf
        settling = device.settling_samples * device.sample_time
        count = device.pulse_samples(
            max(device.rotation_time, abs(alpha) / (np.pi * largest) + settling)
        )
        window = raised_cosine(driven_fractions(device, count))
        drive = 1j * abs(alpha) * window / (window.sum() * device.sample_time)
        waveform = Held.of(drive, count, device.sample_time)
        speed = device.energies(2)[0, 1]
        centre = (waveform.duration - settling) / 2 + device.line_time
        pulse = Pulse.on(CAVITY, waveform, "displacement", float(np.angle(alpha) - speed * centre))
        return (pulse, FrameChange(cavity=float(speed * waveform.duration))) if speed else (pulse,)

    def displacement_time(self, alpha: complex) -> float:
        """How long a round's displacement takes; none is played for α = 0."""
        return sum(step.duration for step in self.displacement(alpha)) if alpha else 0.0

    def echoed_displacement(self, beta: complex) -> tuple[Step, ...]:
        """CD(β) and then R(π, 0), where the device has that."""
        return ()
