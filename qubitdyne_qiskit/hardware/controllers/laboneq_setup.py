"""A LabOne Q setup: finding our lines in the laboratory's, its pulses, and one for a trial.

Importing this needs `laboneq`.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from laboneq import simple as lq
from laboneq.dsl.device import create_connection
from laboneq.dsl.device.io_units import LogicalSignal
from laboneq.dsl.experiment.pulse import Pulse

from ...model.checks import shown
from .plans import ProgramPlan
from .pulse_libraries import NANOSECOND, Controller, rounded_up
from .schedules import ControllerSchedule

GRID = 8
SHORTEST = 16
PHASE_RESET = 80
SAMPLE_TIME = 0.5e-9
_FROM_QUBIT = ". If a qubit object holds that, call setup.set_calibration(qubit.calibration())"
_TRIAL_OSCILLATOR_STEP = 200e6
# Neighbouring channels share a synthesiser, so each local oscillator has a pair to itself.
_TRIAL_CHANNELS = {"qubit": 0, "ef": 1, "cavity": 2, "sideband": 4, "flux": 5}


class Qccs:
    """Our lines in a setup, and the pulses that the experiment may play.

    Attributes:
        setup: The user's own object, which is only read.
        signals: The logical signal of each line, "readout" and "acquire" included.
        pulses: By name.
        kernel: The name of the integration weights among them.
        padded_lines: Those whose pulses take whole steps of the grid. An output switches between
            its oscillators only on the grid, and a rotation that ends on it then starts on it.
    """

    def __init__(
        self, setup: lq.DeviceSetup, pulses: Mapping[str, Pulse], plan: ProgramPlan
    ) -> None:
        if not isinstance(setup, lq.DeviceSetup):
            raise TypeError(f"setup must be a LabOne Q DeviceSetup, got {shown(setup)}")
        if not isinstance(pulses, Mapping):
            raise TypeError(f"pulses must be a dict of LabOne Q pulses, got {shown(pulses)}")
        self.setup = setup
        self.pulses = dict(pulses)
        self.wiring = wiring = plan.wiring
        self.kernel = _kernel_name(plan)
        lines = dict.fromkeys([*plan.lines, "readout", "acquire", *wiring.lines])
        self.signals = {line: self.find(line) for line in lines}
        if len({signal.path for signal in self.signals.values()}) < len(self.signals):
            raise ValueError("two lines have the same signal; each needs a frame of its own")
        for line in plan.framed_lines:
            oscillator = self.signals[line].oscillator
            if oscillator is None or oscillator.modulation_type == lq.ModulationType.SOFTWARE:
                raise ValueError(
                    f"the {line} line needs a hardware oscillator, the only kind whose phase can "
                    f"follow a bit; calibrate {shown(self.signals[line].uid)} with one{_FROM_QUBIT}"
                )
            if self.signals[line].delay_signal:
                raise ValueError(
                    f"the {line} line has a delay_signal, with which LabOne Q 26.7.0 fails or "
                    f"plays other pulses after a bit; give {shown(self.signals[line].uid)} that "
                    "time as its port_delay"
                )
        self.shared_phases = self.sharing(plan.framed_lines)
        self.padded_lines = set(self.shared_phases.values())

    def sharing(self, lines: tuple[str, ...]) -> dict[str, str]:
        """The oscillators of one output have one phase register between them."""
        shared = {}
        for first, second in combinations(sorted(lines), 2):
            channels = {self.signals[line].physical_channel.uid for line in (first, second)}
            if len(channels) > 1:
                continue
            if (first, second) != ("ef", "qubit") or "sideband" not in lines:
                raise ValueError(
                    f"the {first} and {second} lines are on one output, which has one phase for "
                    "all its oscillators; give each its own"
                )
            shared[first] = second
        return shared

    def find(self, line: str) -> LogicalSignal:
        wanted = self.wiring.lines.get(line, line)
        groups = self.setup.logical_signal_groups.values()
        found = [
            signal
            for group in groups
            for name, signal in group.logical_signals.items()
            if wanted in (name, signal.uid, signal.path)
        ]
        if len(found) != 1:
            raise ValueError(
                f"the setup has {len(found) or 'no'} logical signals {shown(wanted)}; give the "
                f'path of the {shown(line)} line in the wiring\'s lines, such as "q0/drive"'
            )
        return found[0]

    @property
    def threshold(self) -> float:
        threshold = self.wiring.threshold
        threshold = self.signals["acquire"].threshold if threshold is None else threshold
        if threshold is None or np.size(threshold) != 1:
            raise ValueError(
                "the readout needs one threshold between g and e; give it in the wiring, or in "
                f"the calibration of the acquire line{_FROM_QUBIT}"
            )
        return float(np.ravel(threshold)[0])

    def pulse(self, name: str) -> Pulse:
        if name not in self.pulses:
            raise ValueError(f"pulses has no LabOne Q pulse {shown(name)}; add it under that name")
        if not isinstance(self.pulses[name], Pulse):
            raise TypeError(
                f"pulses[{shown(name)}] must be a LabOne Q pulse, as its pulse_library makes "
                f"them, got {shown(self.pulses[name])}"
            )
        return self.pulses[name]

    def sounding(self, name: str) -> float:
        """The pulse's own nanoseconds, which the compiler rounds to whole samples."""
        pulse = self.pulse(name)
        samples = getattr(pulse, "samples", None)
        count = round(pulse.length / SAMPLE_TIME) if samples is None else len(samples)
        return round(count * SAMPLE_TIME / NANOSECOND, 3)

    def length_of(self, line: str, name: str) -> int:
        """The nanoseconds that are set aside for it. Silence fills what it leaves."""
        if line in self.padded_lines:
            return max(rounded_up(self.sounding(name), GRID), SHORTEST)
        return rounded_up(self.sounding(name), 1)

    def frequency_of(self, line: str) -> float:
        signal = self.signals[line]
        oscillators = [each for each in (signal.local_oscillator, signal.oscillator) if each]
        if not all(isinstance(each.frequency, int | float) for each in oscillators):
            raise ValueError(
                f"the {line} line's oscillators need fixed frequencies; calibrate "
                f"{shown(signal.uid)} with them{_FROM_QUBIT}"
            )
        return float(sum(each.frequency for each in oscillators))

    def controller(self, latency: int) -> Controller:
        lengths = [self.length_of("readout", name) for name in (self.wiring.readout, self.kernel)]
        return Controller(
            name="LabOne Q",
            dt=SAMPLE_TIME,
            grid=GRID,
            shift_time=SHORTEST,
            has_one_answer=True,
            start=PHASE_RESET,
            readout=rounded_up(max(lengths), GRID),
            latency=latency,
            shared_phases=self.shared_phases,
            frequency_of=self.frequency_of,
            length_of=self.length_of,
        )

    def add_waveforms(self, schedule: ControllerSchedule, gains: Mapping[str, complex]) -> None:
        for key, waveform in schedule.waveforms.items():
            # LabOne Q plays Re[sample·exp(−i(ωt + phase))], as we do.
            samples = waveform.samples / gains[waveform.line]
            played = samples.real if waveform.line == "flux" else samples
            self.pulses[key] = lq.pulse_library.sampled_pulse(played, uid=key)

    def check_amplitudes(self, schedule: ControllerSchedule) -> None:
        for (line, name), scale in schedule.largest_amplitudes().items():
            what = schedule.described(line, name)
            pulse = self.pulse(name)
            samples = getattr(pulse, "samples", None)
            size = abs(pulse.amplitude) if samples is None else float(np.max(np.abs(samples)))
            if scale * size > 1 + 1e-9:
                raise ValueError(
                    f"{what} peaks at {scale * size:.4g} of the output's range; "
                    f"raise that line's range or gain {scale * size:.3g} times, or use a longer "
                    "pulse or smaller angles"
                )
            if scale > 1 + 1e-9:
                raise ValueError(
                    f"{what} is scaled by {scale:.4g}, and LabOne Q's factors "
                    "reach 1; make the pulse larger and its amplitudes smaller"
                )


def _kernel_name(plan: ProgramPlan) -> str:
    names = plan.wiring.weights or ("kernel",)
    if len(names) != 1:
        raise ValueError('weights must be one name for LabOne Q, such as ("kernel",)')
    return names[0]


def trial_pulses(plan: ProgramPlan) -> dict[str, Pulse]:
    """A stand-in for the readout, and for each operation that is named."""
    readout = rounded_up(plan.library.trial_readout(), GRID) * 1e-9
    lengths = {name: 32e-9 for _, name in plan.named}
    lengths |= {plan.wiring.readout: readout, _kernel_name(plan): readout}
    return {
        name: lq.pulse_library.const(uid=f"stand_in_{number}", length=length, amplitude=0.2)
        for number, (name, length) in enumerate(lengths.items())
    }


def trial_setup(plan: ProgramPlan) -> lq.DeviceSetup:
    """One SHFQC, for the emulator. A flux line is one of its outputs at low frequency."""
    setup = lq.DeviceSetup("trial")
    setup.add_dataserver(host="localhost", port="8004")
    setup.add_instruments(lq.SHFQC(uid="shfqc", address="dev12000", device_options="SHFQC/QC6CH"))
    frequencies = plan.library.trial_frequencies() | {"readout": 7.1e9, "acquire": 7.1e9}
    local_oscillators: dict[str, lq.Oscillator] = {}
    for line, port in _trial_ports(plan).items():
        path = plan.wiring.lines.get(line, line).removeprefix("/logical_signal_groups/")
        path = path if "/" in path else f"q0/{path}"
        setup.add_connections("shfqc", create_connection(to_signal=path, ports=port))
        kind, number, _ = port.split("/")
        synthesiser = f"{kind}_{int(number) // 2}"
        frequency = frequencies.get(line)
        if line == "flux":
            calibration = lq.SignalCalibration(
                local_oscillator=lq.Oscillator(uid="direct", frequency=0.0),
                port_mode=lq.PortMode.LF,
                range=5,
            )
        else:
            nearest = _TRIAL_OSCILLATOR_STEP * round((frequency or 4e9) / _TRIAL_OSCILLATOR_STEP)
            local = local_oscillators.setdefault(
                synthesiser, lq.Oscillator(uid=synthesiser, frequency=nearest)
            )
            is_drive = kind == "SGCHANNELS"
            oscillator = lq.Oscillator(
                uid=f"oscillator_{line}",
                frequency=0.0 if frequency is None else frequency - local.frequency,
                modulation_type=lq.ModulationType["HARDWARE" if is_drive else "SOFTWARE"],
            )
            calibration = lq.SignalCalibration(
                oscillator=oscillator,
                local_oscillator=local,
                range=0,
                threshold=0.0 if line == "acquire" else None,
            )
        setup.logical_signal_by_uid(path).calibration = calibration
    return setup


def _trial_ports(plan: ProgramPlan) -> dict[str, str]:
    lines = list(dict.fromkeys([*plan.lines, *plan.wiring.lines]))
    spare = [k for k in range(6) if k not in (_TRIAL_CHANNELS.get(line) for line in lines)]
    ports = {"readout": "QACHANNELS/0/OUTPUT", "acquire": "QACHANNELS/0/INPUT"}
    for line in (line for line in lines if line not in ports):
        if line not in _TRIAL_CHANNELS and not spare:
            raise ValueError("the trial setup has only six drives; give your own setup")
        channel = _TRIAL_CHANNELS[line] if line in _TRIAL_CHANNELS else spare.pop()
        ports[line] = f"SGCHANNELS/{channel}/OUTPUT"
    return ports
