"""The partial SWAP by a comb of |g, n⟩ ↔ |f, n − 1⟩ tones, and then a pulse from f to e.

One tone is the drive of Zeytinoğlu et al., Phys. Rev. A 91, 043846 (2015), and the comb is proposed
in arXiv:2312.14720.

A sampled comb is a raised cosine times a Fourier series. Its components on the resonances make the
swap. Those between them push each |g, n⟩ by a Stark shift of its own, and so undo the Kerr phase of
the whole round, photon number by photon number. Every round of one angle thus plays the same comb.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.optimize import nnls

from ...model.interactions import BASIS_ROTATION, Interaction
from ...model.operators import qubit_rotation
from ..devices.kinds import SidebandParameters
from ..devices.parameters import TWO_PI
from .events import FrameChange
from .hamiltonians import Drive, Evolution, Hamiltonian, Pulse, placement, pulse_unitary
from .idealised import IdealisedControls, evolve, sample_times, tune
from .lines import SIDEBAND, Held, Waveform, driven_fractions, raised_cosine, stark_shift
from .qubit_pulses import AFTER_COMB, F_TO_E, Controls, Swap, TunedPulse
from .tuning import (
    Linearised,
    ParameterTable,
    SwapMatch,
    SwapTarget,
    Tunable,
    fit_line,
    least_squares,
    level_weights,
    step_areas,
    with_overdrive,
)

_MOST_PER_TONE = 6
_REGULARISATION = 0.03
_POWER_PENALTY = 0.01


class SidebandControls(Controls[SidebandParameters]):
    """Sampled combs."""

    remedy = (
        "make comb_time two or more periods of chi_f, keep kerr times the round's length below "
        "0.05, lengthen rotation_time, or raise tones, max_rabi, max_comb_drive or sample_rate"
    )
    cancels_kerr = True

    @property
    def max_angle(self) -> float:
        return self.device.comb_reach

    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        return _calibrate(self, angle, window_time if self.device.kerr else 0.0)

    def interaction_time(self, interaction: Interaction) -> float:
        device = self.device
        return device.pulse_time(device.comb_time) + device.pulse_time(device.rotation_time)

    def basis_rotation(self) -> TunedPulse:
        return self.qubit_pulse(AFTER_COMB, self.device.tones + 1)

    def input_phase(self) -> float:
        return 0.0  # the comb has undone the rotation's input phases already, tone by tone

    def f_to_e(self) -> TunedPulse:
        """The pulse that follows the comb."""
        return self.qubit_pulse(F_TO_E, self.device.tones + 1)


def _later_phases(controls: SidebandControls, window_time: float) -> np.ndarray:
    """The phase factors that the rest of the round gives |g, n⟩, and then |f, n⟩, after the comb.

    They are those of the pulse to e, of the basis rotation but for the turn that the window's
    frames undo, and of the Kerr effect.
    """
    idle = controls.idle_device
    photons = idle.tones + 1
    n = np.arange(photons)

    def by_photons(pulse: Pulse, start: float) -> np.ndarray:
        turn = placement(idle, pulse, start, photons)
        whole = turn[:, None] * pulse_unitary(Hamiltonian(idle, pulse.drives, photons)) / turn
        return np.einsum("onin->oin", whole.reshape(idle.levels, photons, idle.levels, photons))

    to_e = controls.f_to_e().pulse
    mapped = by_photons(to_e, idle.pulse_time(idle.comb_time))

    rotation = controls.basis_rotation()
    rotated = by_photons(rotation.pulse, 0.0)[:2, :2] / qubit_rotation(BASIS_ROTATION, 0)[..., None]
    rotated *= np.exp(-1j * np.outer(rotation.turns, n))[:, None]
    rotated /= rotated[:, :1, :1]  # each outcome's own phase is lost in the measurement
    from_g, from_e = rotated.sum(axis=0)

    rest = to_e.duration + rotation.pulse.duration + window_time
    kerr = np.exp(-1j * np.pi * controls.device.kerr * n * (n - 1) * rest)
    factors = np.append(mapped[0, 0] * from_g * kerr, (mapped[1, 2] * from_e * kerr)[:-1])
    return np.exp(1j * np.angle(factors))


class _Comb(Tunable):
    """The model on which combs are tuned.

    The parameters are the real parts of the components' areas, and then the imaginary ones. The
    amplitudes are those of |g, n⟩ for n = 0 … tones, and then of |f, n − 1⟩ for n = 1 … tones.
    """

    negligible = 5e-3

    def __init__(self, controls: SidebandControls, window_time: float) -> None:
        device = self.device = controls.device
        self.controls = controls
        self.window_time = window_time
        self.later = _later_phases(controls, window_time)
        self.count = device.pulse_samples(device.comb_time)
        fractions = driven_fractions(device, self.count)
        self.length = len(fractions) * device.sample_time

        # Components lie about 1/length apart, and end half a spacing beyond the outermost tones.
        spacing = -TWO_PI * (device.chi_f + device.kerr)
        half_periods = round(abs(spacing) * self.length / (2 * TWO_PI))
        per_tone = min(2 * max(half_periods, 1), _MOST_PER_TONE)
        places = np.arange(-per_tone // 2, per_tone * (device.tones - 0.5) + 1)
        self.frequencies = device.resonances()[0] + spacing * places / per_tone
        self.resonant = np.flatnonzero(places % per_tone == 0)
        self.between = np.flatnonzero(places % per_tone == per_tone // 2)
        waves = np.exp(-1j * np.outer(self.frequencies, self.length * (fractions - 0.5)))
        components = waves * raised_cosine(fractions) / self.length
        self.shapes = np.concatenate([components, 1j * components])

        self.steps = self._hamiltonian(self.waveform(np.zeros(len(self.shapes)))).steps
        self.areas = step_areas(device, components, self.count, self.steps)
        self.level = np.repeat([0, 1], [device.tones + 1, device.tones])
        self.start = np.append(np.arange(device.tones + 1), np.arange(1, device.tones + 1))
        self.table = ParameterTable(self)
        self.compare = lru_cache(maxsize=2)(self._compare)

    @property
    def key(self) -> object:
        return self.controls, self.window_time

    def waveform(self, parameters: np.ndarray) -> Held:
        unchirped = parameters @ self.shapes
        return Held.of(unchirped * self._chirp(unchirped), self.count, self.device.sample_time)

    def _compare(self, angle: float, waveform: Held) -> tuple[SwapMatch, Evolution]:
        evolution = Evolution(self._hamiltonian(waveform), self.steps)
        amplitudes = self.later * np.append(1, evolution.final[:, 0, : self.device.tones])
        target = SwapTarget.of(angle, self.level, self.start - self.level, self.start)
        return target.match(amplitudes), evolution

    def _chirp(self, unchirped: np.ndarray) -> np.ndarray:
        """exp(−i∫ Stark shift) at each sample's middle, so that the comb follows the f level."""
        gained = stark_shift(self.device, unchirped) * self.device.sample_time
        return np.exp(-1j * (np.cumsum(gained) - gained / 2))

    def _hamiltonian(self, waveform: Held) -> Hamiltonian:
        return Hamiltonian(self.device, (Drive(SIDEBAND, waveform),), self.device.tones + 1)

    def _slopes(self, parameters: np.ndarray, evolution: Evolution) -> np.ndarray:
        """Of the amplitudes, by the parameters. The Stark shift's change and the chirp's cancel."""
        tones = self.device.tones
        by_real, by_imaginary = evolution.responses(2, 1)[:, :, 0, :tones].reshape(2, 2 * tones, -1)
        chirp = np.pad(
            self._chirp(parameters @ self.shapes), (0, self.device.settling_samples), "edge"
        )
        chirp = np.repeat(chirp, self.steps // self.count)
        by_area = ((by_real - 1j * by_imaginary) * chirp / 2) @ self.areas.T
        by_conjugate = ((by_real + 1j * by_imaginary) * chirp.conj() / 2) @ self.areas.conj().T
        slopes = np.hstack([by_area + by_conjugate, 1j * (by_area - by_conjugate)])
        return self.later[:, None] * np.pad(slopes, ((1, 0), (0, 0)))

    def error(self, angle: float, parameters: np.ndarray) -> float:
        return self.compare(angle, self.waveform(parameters))[0].size

    def _fit(self, angle: float, guess: np.ndarray, centre: np.ndarray) -> np.ndarray:
        def errors(parameters: np.ndarray) -> Linearised:
            match, evolution = self.compare(angle, self.waveform(parameters))

            def slopes() -> np.ndarray:
                return match.slopes(self._slopes(parameters, evolution))

            samples = parameters @ self.shapes
            limit = self.device.max_comb_drive
            return with_overdrive((match.errors, slopes), samples, self.shapes, limit)

        return least_squares(errors, guess, _REGULARISATION, centre=centre, tolerance=0.01)

    def tune(self, angle: float, guess: np.ndarray | None) -> np.ndarray:
        """The least change of the comb of angle 0 that makes this angle."""
        if guess is None:
            guess = self._against_kerr + angle * self._first_order()
        return self._fit(angle, guess, self._against_kerr)

    @cached_property
    def _against_kerr(self) -> np.ndarray:
        """The comb of angle 0.

        A component of area A, detuned by δ from the transition of |g, n⟩, gives that state the
        phase (3/2) n|A|²/(δ·length) to second order. The guess takes those half-way between the
        tones, with the least power that makes all the phases add up to a mere turn of the cavity.
        """
        device = self.device
        n = np.arange(1, device.tones + 1)
        detunings = device.resonances()[:, None] - self.frequencies[self.between]
        pushes = 1.5 * n[:, None] / (detunings * self.length)
        in_comb = -device.energies(len(n) + 1)[0, 1:] * device.pulse_time(device.comb_time)
        afterwards = np.unwrap(np.angle(self.later[: len(n) + 1] / self.later[0]))[1:]

        weights = level_weights(len(n))
        with_turns = weights[:, None] * np.column_stack([pushes, n, -n])
        penalty = _POWER_PENALTY * np.eye(len(self.between), with_turns.shape[1])
        needed = np.append(-weights * (in_comb + afterwards), np.zeros(len(penalty)))
        powers = nnls(np.vstack([with_turns, penalty]), needed)[0][:-2]

        # Schroeder's phases (IEEE Trans. Inf. Theory 16, 85 (1970)) keep the peak amplitude low.
        spread = np.pi * np.arange(len(powers)) ** 2 / len(powers)
        guess = self._parameters(self.between, np.sqrt(powers) * np.exp(1j * spread))
        return self._fit(0.0, guess, np.zeros_like(guess))

    def _first_order(self) -> np.ndarray:
        """The resonant areas that swap by a small angle, for each unit of it."""
        match, evolution = self.compare(0.0, self.waveform(self._against_kerr))
        in_f = np.flatnonzero(self.level)
        slopes = self._slopes(self._against_kerr, evolution)[in_f, self.resonant]
        gains = slopes * (match.factors / match.target.weights)[in_f]
        return self._parameters(self.resonant, -1j * np.sqrt(self.start[in_f]) / gains)

    def _parameters(self, components: np.ndarray, areas: np.ndarray) -> np.ndarray:
        parameters = np.zeros((2, len(self.frequencies)))
        parameters[:, components] = areas.real, areas.imag
        return parameters.ravel()


@lru_cache(maxsize=16)
def _comb(controls: SidebandControls, window_time: float) -> _Comb:
    return _Comb(controls, window_time)


@lru_cache(maxsize=4096)
def _calibrate(controls: SidebandControls, angle: float, window_time: float) -> Swap:
    comb = _comb(controls, window_time)
    waveform = comb.waveform(comb.table.at(angle)).clipped(controls.device.max_comb_drive)
    match = comb.compare(angle, waveform)[0]
    steps = Pulse.on(SIDEBAND, waveform, "sideband comb"), controls.f_to_e().pulse, match.frame
    return Swap(steps, match.size)


class IdealisedSidebandControls(IdealisedControls[SidebandParameters], SidebandControls):
    """A smooth comb with one tone for each photon number, which leaves the Kerr phase alone."""

    remedy = (
        "make comb_time four or more periods of chi_f, lengthen rotation_time or raise tones; or "
        "give the device a sample_rate, for a comb that also undoes the Kerr phase"
    )
    cancels_kerr = False

    def swap(self, angle: float, steps: int, window_time: float) -> Swap:
        return _calibrate_idealised(self, angle)


def _tones(fractions: np.ndarray, rates: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Ω before the chirp, from each tone's mean rate and its phase advance over the pulse.

    `rates` and `turns` have the shape (..., tones), and the result (times, ...).
    """
    waves = np.exp(-1j * np.multiply.outer(fractions - 0.5, turns))
    return (raised_cosine(fractions) * (rates * waves).sum(axis=-1).T).T


@dataclass(frozen=True)
class _SmoothComb(Waveform):
    """Raised-cosine tones, each with a complex area and a detuning in radians over the pulse."""

    device: SidebandParameters
    areas: tuple[complex, ...]
    detunings: tuple[float, ...]

    @property
    def duration(self) -> float:
        return self.device.comb_time

    @cached_property
    def _turns(self) -> np.ndarray:
        return self.device.resonances() * self.duration + self.detunings

    def _unchirped(self, times: np.ndarray) -> np.ndarray:
        return _tones(times / self.duration, np.array(self.areas) / self.duration, self._turns)

    @cached_property
    def stark_phase(self) -> PPoly:
        """The integral of the Stark shift, as a function of time."""
        times = np.linspace(0, self.duration, 8001)
        return CubicSpline(times, stark_shift(self.device, self._unchirped(times))).antiderivative()

    def arriving(self, times: np.ndarray, line_time: float) -> np.ndarray:
        """Ω(t), chirped to follow the Stark shift that it causes."""
        return self._unchirped(times) * np.exp(-1j * self.stark_phase(times))


@lru_cache(maxsize=4096)
def _calibrate_idealised(controls: SidebandControls, angle: float) -> Swap:
    """Tune each tone's area, phase and detuning against all the others' off-resonant drive."""
    device = controls.device
    tones = device.tones
    duration = device.comb_time
    energies = device.energies(tones + 1)
    n = np.arange(1, tones + 1)
    mapping = controls.f_to_e()
    rotation = controls.basis_rotation()
    resonances = device.resonances()
    times = sample_times(duration, 64 + int(np.ptp(resonances) * duration))
    to_resonant_frame = np.sqrt(n) * np.exp(1j * np.outer(times - duration / 2, resonances))

    # The tones' phases also undo those that the two qubit pulses will add.
    later = mapping.input_phases[:tones] + rotation.input_phases[:tones]
    idle_turn = float(fit_line(-energies[0] * duration)[1])
    free = np.pi / 2 - later + (energies[2, :-1] + energies[0, 1:]) * duration / 2
    free += idle_turn * (n - 1)
    ideal = np.array([np.cos(angle * np.sqrt(n)), -1j * np.sin(angle * np.sqrt(n))])
    scale = max(angle, 1e-6)
    # A phase error in g returns every round, so it counts for more than one in f.
    weights = np.array([1 / scale**2, 1 / scale])[:, None] * np.sqrt(level_weights(tones))

    def settings(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tones' areas and detunings, and the cavity's turn, with a trial a column."""
        size, phase, detuning = parameters[:-1].reshape(3, tones, -1)
        return (
            angle * size * np.exp(1j * (phase + free[:, None])),
            detuning,
            parameters[-1] * scale**2,
        )

    def errors(parameters: np.ndarray) -> np.ndarray:
        areas, detunings, turn = settings(parameters)
        comb = _tones(times / duration, areas.T / duration, resonances * duration + detunings.T)
        drive = to_resonant_frame[..., None] * comb[:, None]
        exchange = np.stack([drive.conj(), drive], axis=1)
        start = np.array([1, 0])[:, None, None] * np.ones_like(areas)
        made = evolve(lambda j, state: exchange[j] * state[::-1], start, times)
        made[1] *= np.exp(-1j * free)[:, None]
        made *= np.exp(-1j * turn * np.array([n, n - 1])[..., None])
        return (made - ideal[..., None]) * weights[..., None]

    guess = np.concatenate([np.ones(tones), np.zeros(2 * tones + 1)])
    worth_tuning = angle > 1e-4
    parameters = tune(errors, guess, regularisation=3e-3) if worth_tuning else guess
    areas, detunings, turn = settings(parameters[:, None])
    comb = _SmoothComb(device, tuple(areas[:, 0].tolist()), tuple(detunings[:, 0].tolist()))
    steps = (
        Pulse.on(SIDEBAND, comb, "sideband comb"),
        FrameChange(qubit=float(comb.stark_phase(duration))),
        mapping.pulse,
        FrameChange(cavity=-float(turn[0] + idle_turn + mapping.turns[0])),
    )
    return Swap(steps, float(np.linalg.norm(errors(parameters[:, None]))) if worth_tuning else 0.0)
