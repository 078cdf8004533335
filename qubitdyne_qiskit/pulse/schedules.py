"""Everything that is played in a round, and when."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._support.files import PathLike, atomic_write
from ..model.checks import check_real
from ..model.interactions import Kick, Round
from .devices import NO_PULSES_FOR_KICKS, Device
from .hamiltonians import TWO_PI, FrameChange, Pulse, Step
from .tuning import TUNED_LEVELS, fit_line

FORMAT, VERSION = "qubitdyne-pulses", 1
_MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class Window:
    """Readout and reset.

    Attributes:
        duration: With any wait that timing adds.
        relative_turn: How much further the cavity turns in e than in g over that time.
        frames: The change of the cavity's frame after bit 0 and after bit 1.
    """

    duration: float
    relative_turn: float
    frames: tuple[float, float]


def hamiltonian_of(device: Device) -> Device:
    """The device less what no pulse depends on, so that variants share their calibration."""
    return device.without_decoherence().replace(
        compensation="none", readout_time=1e-6, reset_time=1e-6
    )


@lru_cache(maxsize=64)
def readout_window(device: Device, rotated: bool = True) -> Window:
    speeds = -fit_line(device._energies(TUNED_LEVELS)[:2].T)[1]
    before = hamiltonian_of(device)._basis_rotation().turns if rotated else np.zeros(2)
    duration, relative_speed = device.readout_time + device.reset_time, speeds[1] - speeds[0]
    if device.compensation == "timing":
        turned = before[1] - before[0] + relative_speed * duration
        duration += (-turned * np.sign(relative_speed)) % TWO_PI / abs(relative_speed)
    in_g, in_e = before + speeds * duration
    if device.compensation == "none":  # the mean turn is only the cavity's frequency
        in_g = in_e = in_g + np.angle(np.exp(1j * (in_e - in_g))) / 2
    frames = (-float(in_g), -float(in_e if device.compensation == "feed_forward" else in_g))
    return Window(float(duration), float(relative_speed * duration), frames)


def round_schedule(device: Device, setting: Round) -> PulseSchedule:
    device._check(setting)
    if setting.interaction.name == Kick.name:
        raise ValueError(NO_PULSES_FOR_KICKS)
    coherent = hamiltonian_of(device)
    steps = coherent._interaction(setting)
    if setting.theta is not None:
        steps += readout_rotation(coherent, setting.theta)
    return PulseSchedule(device, steps, readout_window(device, setting.theta is not None))


def readout_rotation(device: Device, theta: float) -> tuple[Step, ...]:
    rotation = device._basis_rotation()
    # A sideband comb has undone the rotation's input phases already, tone by tone.
    undone = 0.0 if device._levels == 3 else float(rotation.input_phases[0])
    return FrameChange(qubit=-theta - undone), rotation.pulse


@dataclass(frozen=True, repr=False)
class PulseSchedule:
    """The calibrated pulses of one round. Get one from `Device.schedule`; printing lists them."""

    device: Device
    _steps: tuple[Step, ...]
    _window: Window

    @property
    def pulse_time(self) -> float:
        """Seconds from the round's start to the readout."""
        return sum(step.duration for step in self._steps if isinstance(step, Pulse))

    @property
    def duration(self) -> float:
        """Seconds in the whole round."""
        return self.pulse_time + self._window.duration

    @property
    def timing(self) -> list[dict[str, Any]]:
        """Each event's name, start and duration in seconds.

        A frame change also has the angles `cavity` and `qubit`. It stands for exp(i·cavity·n), and
        exp(i·qubit) on the excited transmon; a controller subtracts them from the phases of later
        drives that raise the cavity or take the qubit out of g. The last two hold for the `bit`
        that they name. A flux pulse first gives the qubit's frame the phase of the cavity's.
        """
        events: list[dict[str, Any]] = []

        def add(name: str, duration: float, **more: float) -> None:
            start = events[-1]["start"] + events[-1]["duration"] if events else 0.0
            events.append({"name": name, "start": start, "duration": duration, **more})

        for step in self._steps:
            if isinstance(step, Pulse):
                add(step.name, step.duration)
            else:
                add("frame change", 0.0, cavity=step.cavity, qubit=step.qubit)
        add("readout", self.device.readout_time)
        if self.device.compensation == "timing":
            add("wait", self._window.duration - self.device.readout_time - self.device.reset_time)
        add("reset", self.device.reset_time)
        for bit, angle in enumerate(self._window.frames):
            add("frame change", 0.0, cavity=angle, qubit=0.0, bit=bit)
        return events

    def samples(self, dt: float = 0.25e-9) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Sample times in seconds up to the readout, and each control line's amplitude in hertz.

        The lines are "flux" (the qubit's frequency shift), "sideband" (Ω), "cavity" (ε) and "qubit"
        (the Rabi frequency). An amplitude multiplies the raising operator, so the line plays
        Re[amplitude·exp(−iωt)]. Frame changes are not applied to the samples.
        """
        dt = check_real("dt", dt, self.pulse_time / _MAX_SAMPLES, self.pulse_time)
        times = dt * (np.arange(int(np.ceil(self.pulse_time / dt - 1e-9))) + 0.5)
        lines: dict[str, np.ndarray] = {}
        start = 0.0
        for pulse in (step for step in self._steps if isinstance(step, Pulse)):
            during = (times >= start) & (times < start + pulse.duration)
            for line, values in pulse.waveforms(times[during] - start).items():
                lines.setdefault(line, np.zeros(len(times), complex))[during] = values
            start += pulse.duration
        return times, lines

    def save(self, path: PathLike, dt: float = 0.25e-9) -> None:
        """Write the device, the timing and the samples as JSON."""
        _, lines = self.samples(dt)
        content = {
            "format": FORMAT,
            "version": VERSION,
            "units": {"time": "s", "amplitude": "Hz", "angle": "rad"},
            "device": self.device.to_dict(),
            "timing": self.timing,
            "dt": dt,
            "samples": {
                k: {"real": v.real.tolist(), "imag": v.imag.tolist()} for k, v in lines.items()
            },
        }
        with atomic_write(path) as file:
            file.write(json.dumps(content).encode())

    def __repr__(self) -> str:
        lines = [f"A round of {self.duration * 1e9:.1f} ns on the {self.device.kind} device"]
        for event in self.timing:
            detail = f"{event['duration'] * 1e9:.1f} ns"
            if "cavity" in event:
                detail = f"cavity {event['cavity']:+.4f}, qubit {event['qubit']:+.4f} rad"
                detail += f" after bit {event['bit']}" if "bit" in event else ""
            lines.append(f"{event['start'] * 1e9:8.1f} ns  {event['name']:16}{detail}")
        return "\n".join(lines)
