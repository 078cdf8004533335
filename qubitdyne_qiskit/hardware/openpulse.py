"""A device's native operations as `defcal` bodies in the OpenPulse grammar."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._support.progress import progress_bar
from ..model.checks import check_real
from ..model.interactions import INTERACTIONS, Round, TrotterSwap
from ..pulse.devices import Device
from ..pulse.ecd import EcdDevice, echoed_displacement
from ..pulse.flux import FluxPulse
from ..pulse.hamiltonians import TWO_PI, FrameChange, Pulse, Step
from ..pulse.qubit_pulses import QubitPulse
from ..pulse.schedules import hamiltonian_of, readout_rotation
from .qasm import CAVITY, TURN_FRAME, native_call

_SHORTEST_STEP, _LONGEST_STEP = 1e-11, 1e-8


def native_steps(device: Device, operation: Any) -> tuple[Step, ...]:
    """The pulses and frame changes of an operation; none for one that is the controller's own."""
    device, name = hamiltonian_of(device), operation.name
    if name in ("partial_swap", "sideband"):
        return device._interaction(Round(INTERACTIONS[name](float(operation.params[0])), None))
    if name == "trotter_swap":
        return device._interaction(
            Round(TrotterSwap(float(operation.params[0]), steps=operation.steps), None)
        )
    if name == "ecd" and isinstance(device, EcdDevice):
        return tuple(echoed_displacement(device, operation.beta, 0.0))
    if name == "displacement":
        return (QubitPulse(device, name, (0j,), nudge=operation.alpha),)
    if name == "rz":
        return (FrameChange(qubit=float(operation.params[0])),)
    if name != "r":
        return ()
    angle, axis = map(float, operation.params)
    if angle == -np.pi / 2:  # the tuned pulse, with its axis in the frame
        return *readout_rotation(device, axis), FrameChange(qubit=axis)
    return (QubitPulse(device, "rotation", (angle * np.exp(1j * axis),)),)


def calibrations(device: Device, operations: Sequence[Any], dt: float) -> list[str]:
    dt = check_real("dt", dt, _SHORTEST_STEP, _LONGEST_STEP)
    distinct = {native_call(operation): operation for operation in operations}
    own = {"flux": ["flux"], "sideband": ["sideband", "ef"]}.get(device.kind, [])
    frames = {line: f"{line}_frame" for line in ["qubit", "cavity", *own]}
    waveforms: dict[str, str] = {}

    def played(pulse: Pulse) -> Iterator[str]:
        for line, samples in _sampled(pulse, dt).items():
            name = waveforms.setdefault(samples, f"{line}_{len(waveforms)}")
            yield f"play({frames[line]}, {name});"
        yield f"barrier {', '.join(frames.values())};"
        if isinstance(pulse, FluxPulse):
            # The qubit took its phase from the cavity, and has run on to the last sample's end.
            padding = dt * _sample_count(pulse, dt) - pulse.duration
            yield "set_phase(qubit_frame, get_phase(cavity_frame));"
            yield from _shifts(frames, None, repr(TWO_PI * pulse.device.idle_detuning * padding))

    definitions = _defcal(f"{TURN_FRAME}(angle turn) {CAVITY}", _shifts(frames, "turn", None))
    with progress_bar("Calibrating pulses", len(distinct)) as advance:
        for call, operation in distinct.items():
            body: list[str] = []
            for step in native_steps(device, operation):
                if isinstance(step, Pulse):
                    body += played(step)
                else:
                    body += _shifts(
                        frames, step.cavity and repr(step.cavity), step.qubit and repr(step.qubit)
                    )
            definitions += _defcal(call, body) if body else []
            advance(1)
    return [
        'defcalgrammar "openpulse";',
        f"// Samples are {dt * 1e9:g} ns apart and in megahertz; scale them to your outputs.",
        "// A line plays Re[sample * exp(i * phase)], and its frame's phase grows at the",
        "// frequency of its transition (g-e, e-f, cavity, g1-f0). The flux frame stands still.",
        "cal {",
        *(f"  extern frame {frame};" for frame in frames.values()),
        *(f"  waveform {name} = {{{samples}}};" for samples, name in waveforms.items()),
        "}",
        *definitions,
    ]


def _defcal(call: str, body: list[str]) -> list[str]:
    return [f"defcal {call} {{", *(f"  {line}" for line in body), "}"]


def _shifts(frames: dict[str, str], cavity: Any, qubit: Any) -> list[str]:
    """The sideband raises the transmon and lowers the cavity; e and f turn together."""
    shifts = [
        ("cavity", "", cavity),
        ("qubit", "", qubit),
        ("sideband", "-", cavity),
        ("sideband", "", qubit),
    ]
    return [
        f"shift_phase({frames[line]}, {sign}({angle}));"
        for line, sign, angle in shifts
        if angle and line in frames
    ]


def _sample_count(pulse: Pulse, dt: float) -> int:
    return int(np.ceil(pulse.duration / dt - 1e-9))


def _sampled(pulse: Pulse, dt: float) -> dict[str, str]:
    times = dt * (np.arange(_sample_count(pulse, dt)) + 0.5)
    lines = pulse.waveforms(np.minimum(times, pulse.duration))
    if isinstance(pulse, QubitPulse) and pulse.carrier:
        lines = {"ef": lines["qubit"] * np.exp(1j * pulse.carrier * times)}
    # Our amplitudes multiply the raising operator, which goes with a line's exp(−iωt).
    return {
        line: ", ".join(f"{z.real:.7g}{z.imag:+.7g}im" for z in (values.conj() / 1e6 + 0j).tolist())
        for line, values in lines.items()
        if values.any()
    }
