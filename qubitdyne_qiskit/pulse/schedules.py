"""One round's pulses as a user sees them: a timetable, samples and a file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from .._support.envelope import Format, later_key
from .._support.files import PathLike
from ..model.checks import check_real
from ..model.interactions import Round, are_aimed
from ..model.parameters import check_seconds
from .controls.events import FrameChange, JoinFrames
from .controls.hamiltonians import Pulse, Step
from .controls.lines import EF
from .controls.rounds import FeedbackPulse, PlayedRound, WindowPart, sample_step
from .devices.parameters import DeviceParameters

_PULSES = Format("qubitdyne-pulses", "file of pulses", 3, lowest_written=2, editions={3: 3})
_MAX_SAMPLES = 10_000_000
_CONVENTIONS = {
    "samples": "Each is held for dt. A line plays Re[sample * exp(-i * (w * t + phase))], where w "
    "is its frame's angular frequency and phase the sum of its frame changes so far.",
    "filter": "What arrives, y, obeys line_time * dy/dt = sample - y, from y = 0 at each pulse.",
    "frames": "Each frame's frequency is that of its transition with the qubit in g and the cavity "
    "empty, plus frame_offsets. The flux line has no carrier; it shifts the qubit's frequency.",
    "frame change": "Add cavity to the phase of the cavity line, qubit to that of the qubit line, "
    "and qubit - cavity to that of the sideband line.",
    "frames_joined": "At this time, the end of the flux pulse, the qubit's frame takes the phase "
    "that the cavity's has then. Its frequency is the cavity frame's plus frame_difference.",
    "bit": "The event happens only after this recorded bit; its time passes after either.",
}


class TimedEvent(TypedDict):
    """A line of `PulseSchedule.timing`."""

    name: str
    start: float
    duration: float
    cavity: NotRequired[float]
    qubit: NotRequired[float]
    bit: NotRequired[int]
    frames_joined: NotRequired[float]
    frame_difference: NotRequired[float]


@dataclass(frozen=True, repr=False)
class PulseSchedule:
    """The calibrated pulses of one round. Get one from `Device.schedule`; printing lists them.

    Attributes:
        device: The machine that they were made for.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50))
        >>> schedule = qd.Device.preset("flux").schedule(protocol)
        >>> [event["name"] for event in schedule.timing if event["duration"]]
        ['flux pulse', 'basis rotation', 'readout', 'echo', 'reset']
    """

    device: DeviceParameters
    _setting: Round
    _played: PlayedRound

    @property
    def pulse_time(self) -> float:
        """Seconds from the round's start to the readout."""
        return sum(step.duration for step in self._played.steps)

    @property
    def duration(self) -> float:
        """Seconds in the whole round."""
        return self.pulse_time + self._played.window.duration

    @property
    def timing(self) -> list[TimedEvent]:
        """Each event's `name`, `start` and `duration` in seconds.

        A frame change also has the angles `cavity` and `qubit`. It stands for exp(i·cavity·n), and
        exp(i·qubit) on the qubit in e; a controller subtracts them from the phases of later drives
        that raise the cavity or take the qubit out of g. An event with a `bit` happens only after
        that recorded bit. A flux pulse has the time `frames_joined`, its end, when the qubit's
        frame takes the phase of the cavity's, and the `frame_difference` between them in hertz.
        """
        return [event for event, _ in self._timed()]

    def _timed(self) -> list[tuple[TimedEvent, Pulse | None]]:
        events: list[tuple[TimedEvent, Pulse | None]] = []
        now = 0.0
        parts: tuple[Step | WindowPart, ...] = (*self._played.steps, *self._played.window.parts)
        for part in parts:
            event = TimedEvent(name=type(part).__name__.lower(), start=now, duration=part.duration)
            pulse = None
            match part:
                case JoinFrames():
                    events[-1][0]["frames_joined"] = now
                    events[-1][0]["frame_difference"] = part.frequency_difference
                    continue
                case FrameChange():
                    event |= {"name": "frame change", "cavity": part.cavity, "qubit": part.qubit}
                case FeedbackPulse():
                    pulse = part.pulse
                    event |= {"name": pulse.name, "bit": part.bit}
                case Pulse():
                    pulse = part
                    event["name"] = pulse.name
            events.append((event, pulse))
            now += part.duration
        for bit, turn in enumerate(self._played.window.frames):
            at_end = TimedEvent(name="frame change", start=now, duration=0.0)
            events.append((at_end | {"cavity": turn, "qubit": 0.0, "bit": bit}, None))
        return events

    def samples(
        self, dt: float | str | None = None, *, filtered: bool = False
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each control line's amplitude from the round's start to the readout.

        The lines are "flux" (the qubit's frequency shift), "sideband" (Ω), "cavity" (ε), "qubit"
        and "ef" (Ω, at the g-e and the e-f frequency). An amplitude multiplies the raising
        operator, so the line plays Re[amplitude·exp(−iωt)]. Frame changes are not applied to the
        samples. An idealised device has no "ef" line; that pulse is on "qubit", with its detuning.

        Args:
            dt: Seconds between samples, or text such as "1 ns". The default is the device's own, or
                0.25 ns if it has none.
            filtered: Give what arrives behind each line's filter, in place of what is sent.

        Returns:
            The middle of each step in seconds, and for each line complex amplitudes in hertz.

        Example:
            >>> schedule = qd.Device.preset("flux").schedule(qd.Homodyne(qd.Coupling([0.3])))
            >>> times, lines = schedule.samples()
            >>> len(times), list(lines)
            (40, ['flux', 'qubit'])
        """
        if dt is not None:
            dt = check_seconds("dt", dt)
            check_real("dt", dt, self.pulse_time / _MAX_SAMPLES, self.pulse_time)
        dt = sample_step(self.device, dt)
        times = dt * (np.arange(math.ceil(self.pulse_time / dt - 1e-9)) + 0.5)
        lines: dict[str, np.ndarray] = {}
        for event, pulse in self._timed():
            during = (times >= event["start"]) & (times < event["start"] + event["duration"])
            if pulse is not None and event["start"] < self.pulse_time * (1 - 1e-9):
                within = times[during] - event["start"]
                for line, values in self._amplitudes(pulse, within, filtered).items():
                    lines.setdefault(line, np.zeros(len(times), complex))[during] = values
        return times, lines

    def _amplitudes(self, pulse: Pulse, times: np.ndarray, filtered: bool) -> dict[str, np.ndarray]:
        amplitudes = pulse.amplitudes(times, self.device.line_time if filtered else 0.0)
        if self.device.is_idealised and EF.name in amplitudes:
            detuning = np.exp(-1j * self.device.tuned.ladder[2] * times)
            return {"qubit": amplitudes[EF.name] * detuning}
        return amplitudes

    def save(self, path: PathLike, dt: float | str | None = None) -> None:
        """Write all that is needed to replay the round, as JSON; the manual gives the format.

        Args:
            path: The file.
            dt: As for `samples`.

        Example:
            >>> schedule = qd.Device.preset("flux").schedule(qd.Homodyne(qd.Coupling([0.3])))
            >>> schedule.save("pulses.json")
        """
        lines = self.samples(dt)[1]
        dt = self.device.sample_time if dt is None else check_seconds("dt", dt)
        timing: list[dict[str, object]] = []
        for event, pulse in self._timed():
            timing.append(dict(event))
            if pulse is not None and event["start"] > self.pulse_time * (1 - 1e-9):
                timing[-1]["samples"] = _listed(pulse.sampled(dt).samples)
        interaction = self._setting.interaction
        beta = complex(self._setting.displacement)
        aim = {"tilt": self._setting.tilt, later_key("displacement", 3): [beta.real, beta.imag]}
        content = {
            "units": {"time": "s", "amplitude": "Hz", "angle": "rad"},
            "conventions": _CONVENTIONS,
            "device": self.device.to_dict(),
            "round": {
                "interaction": interaction.name,
                "angle": interaction.angle,
                "steps": interaction.steps,
                "theta": self._setting.theta,
                "reset": self._setting.reset,
                **(aim if are_aimed([self._setting]) else {}),
            },
            "frame_offsets": self.device.frame_offsets,
            "line_time": self.device.line_time,
            "timing": timing,
            "dt": dt,
            "samples": _listed(lines),
        }
        _PULSES.write_json(path, content)

    def __repr__(self) -> str:
        lines = [f"A round of {self.duration * 1e9:.1f} ns on the {self.device.kind} device"]
        for event in self.timing:
            detail = f"{event['duration'] * 1e9:.1f} ns"
            if "cavity" in event:
                detail = f"cavity {event['cavity']:+.4f}, qubit {event['qubit']:+.4f} rad"
            if "frames_joined" in event:
                detail += "; at its end the qubit's frame takes the cavity's phase"
            if "bit" in event:
                detail += f" after bit {event['bit']}"
            lines.append(f"{event['start'] * 1e9:8.1f} ns  {event['name']:16}{detail}")
        return "\n".join(lines)


def _listed(lines: Mapping[str, np.ndarray]) -> dict[str, dict[str, list[float]]]:
    return {line: {"real": z.real.tolist(), "imag": z.imag.tolist()} for line, z in lines.items()}
