"""The pulses of a QUA configuration: adding ours, and checking all against the outputs' limits."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.checks import shown
from .qua_config import Address, Opx, check_length
from .schedules import ControllerSchedule, Tone

_LARGEST_SCALE = 2 - 2**-16
_STEP = 2**-16
_MARKER = "qubitdyne_on"
_PADDED_READOUT = "qubitdyne_readout"


def add_waveforms(opx: Opx, schedule: ControllerSchedule, gains: Mapping[str, complex]) -> None:
    """Make each of our waveforms an operation of its line's element, under its key."""
    gated = {line for line in opx.elements if _is_gated(opx, line)}
    if gated & {waveform.line for waveform in schedule.waveforms.values()}:
        opx.config.setdefault("digital_waveforms", {})[_MARKER] = {"samples": [(1, 0)]}
    for key, waveform in schedule.waveforms.items():
        line = waveform.line
        what = schedule.described(line, key)
        length = len(waveform.samples)
        check_length(what, length, 'give the device clock="4 ns" and shortest_pulse="16 ns"')
        _check_inputs(opx, line, what)
        # An OPX plays Re[(I + iQ)·exp(+i(ωt + phase))], the conjugate of our form.
        volts = np.conj(waveform.samples / gains[line]).repeat(_oversampling(opx, line))
        parts = {"single": volts.real} if line == "flux" else {"I": volts.real, "Q": volts.imag}
        marker = {"digital_marker": _MARKER} if line in gated else {}
        _add_operation(opx, line, key, {"operation": "control", "length": length} | marker, parts)


def _is_gated(opx: Opx, line: str) -> bool:
    """Whether a switch stands in the line, which the laboratory's own pulses open."""
    element = opx.element(line)
    own = [opx.config["pulses"].get(name, {}) for name in element.get("operations", {}).values()]
    has_markers = not own or any(pulse.get("digital_marker") for pulse in own)
    return bool(element.get("digitalInputs")) and has_markers


def _check_inputs(opx: Opx, line: str, what: str) -> None:
    is_single = bool({"singleInput", "multipleInputs"} & set(opx.element(line)))
    if is_single != (line == "flux"):
        wanted = "a singleInput" if line == "flux" else "I and Q inputs"
        raise opx.refusal(line, f"needs {wanted} for {what}")
    for address in opx.addresses(line) if line == "flux" else ():
        is_upsampled = len(address) == 3 and _oversampling(opx, line) == 1
        if is_upsampled and opx.port(address).get("upsampling_mode") != "pulse":
            raise opx.refusal(
                line,
                f"is on a port that upsamples for microwaves, which would smear {what}; give the "
                'port "upsampling_mode": "pulse"',
            )


def _oversampling(opx: Opx, line: str) -> int:
    """An OPX1000's outputs can take two samples a nanosecond."""
    rates = [opx.port(address).get("sampling_rate", 1e9) for address in opx.addresses(line)]
    return round(max(rates, default=1e9) / 1e9)


def _add_operation(
    opx: Opx, line: str, name: str, pulse: Mapping[str, object], parts: Mapping[str, NDArray]
) -> None:
    for part, values in parts.items():
        kind, key = ("arbitrary", "samples") if values.ndim else ("constant", "sample")
        entry = {"type": kind, key: (values + 0.0).tolist()}
        opx.config.setdefault("waveforms", {})[f"{name}_{part}"] = entry
    waveforms = {part: f"{name}_{part}" for part in parts}
    opx.config.setdefault("pulses", {})[name] = copy.deepcopy({**pulse, "waveforms": waveforms})
    opx.element(line).setdefault("operations", {})[name] = name


def _parts(opx: Opx, line: str, operation: str) -> dict[str, NDArray[np.float64]]:
    """The samples of I and Q, or of the single input. A constant has no axis."""
    pulse = opx.pulse(line, operation)
    parts = {}
    for part, name in pulse["waveforms"].items():
        waveform = opx.config["waveforms"][name]
        if "samples_array" in waveform:
            raise opx.refusal(
                line, f"loads the waveform {shown(name)} from an array; give it as an arbitrary one"
            )
        values = np.asarray(waveform["sample" if "sample" in waveform else "samples"], float)
        rate = waveform.get("sampling_rate") or 1e9
        if values.ndim and values.size * 1e9 / rate not in (pulse["length"], 2 * pulse["length"]):
            raise ValueError(
                f"the operation {shown(operation)} lasts {pulse['length']} ns, and its waveform "
                f"{shown(name)} has {values.size} samples; make them agree"
            )
        if values.ndim and rate < 1e9:  # the controller interpolates it
            times = (np.arange(pulse["length"]) * rate / 1e9, np.arange(values.size))
            values = np.interp(*times, values)
        parts[part] = values
    return parts


def padded_readout(opx: Opx) -> str:
    """The readout's operation; a copy that ends in zeros, if its weights outlast it.

    Nothing says for which of the two lengths a measurement holds its core, so they are made equal.
    """
    name = opx.wiring.readout
    pulse = opx.pulse("readout", name)
    if opx.window <= pulse["length"]:
        return name
    parts = {}
    for part, values in _parts(opx, "readout", name).items():
        tone = (
            values
            if values.ndim
            else values.repeat(pulse["length"] * _oversampling(opx, "readout"))
        )
        parts[part] = np.pad(tone, (0, len(tone) * opx.window // pulse["length"] - len(tone)))
    _add_operation(opx, "readout", _PADDED_READOUT, pulse | {"length": opx.window}, parts)
    return _PADDED_READOUT


def with_fixed_amplitudes(opx: Opx, schedule: ControllerSchedule) -> ControllerSchedule:
    """The same, with an operation for each amplitude, so that none is scaled in real time."""
    copies: dict[tuple[str, str, float], str] = {}
    waveforms = dict(schedule.waveforms)

    def fixed(tone: Tone) -> Tone:
        key = (tone.line, tone.pulse, tone.amplitude)
        if tone.amplitude == 1:
            return tone
        if key not in copies:
            name = copies[key] = f"qubitdyne_scaled_{len(copies)}"
            parts = {k: tone.amplitude * v for k, v in _parts(opx, *key[:2]).items()}
            _add_operation(opx, tone.line, name, opx.pulse(*key[:2]), parts)
            if ours := waveforms.get(tone.pulse):
                waveforms[name] = replace(ours, samples=tone.amplitude * ours.samples)
        return replace(tone, pulse=copies[key], amplitude=1.0)

    return replace(schedule.with_tones(fixed), waveforms=waveforms)


def check_amplitudes(opx: Opx, schedule: ControllerSchedule) -> None:
    """Of every pulse that is played, the readout included."""
    played = schedule.amplitude_ranges() | {("readout", opx.wiring.readout): (1.0, 1.0)}
    for (line, operation), factors in played.items():
        what = schedule.described(line, operation)
        if (scale := max(map(abs, factors))) > _LARGEST_SCALE:
            raise ValueError(
                f"{what} is scaled by {scale:.4g}, and QUA's factors stay below 2; make its "
                "waveform larger and its amplitudes smaller"
            )
        parts = _parts(opx, line, operation).values()
        for number, address in enumerate(opx.addresses(line) or [()]):
            volts = np.multiply.outer(factors, _at_port(opx, line, number, address, parts))
            for peak, limit in zip(
                (volts.max(), volts.min()), _room(opx, line, address), strict=True
            ):
                if peak / limit > 1:
                    raise ValueError(
                        f"{what} peaks at {peak:.4g} V, beyond the {limit:.4g} V that its output "
                        f"has left; raise that line's gain {peak / limit:.3g} times, or use a "
                        "longer pulse or smaller angles"
                    )


def _at_port(
    opx: Opx, line: str, number: int, address: Address, parts: Iterable[NDArray[np.float64]]
) -> NDArray[np.float64]:
    """What a pulse may give on the element's output of this number, before the offset."""
    element = opx.element(line)
    port = opx.port(address) if address else {}
    first, *others = parts
    if others or element.get("intermediate_frequency") or line in opx.plan.framed_lines:
        envelope = np.hypot(first, others[0] if others else 0.0).max()
        volts = _mixer_gain(opx, line, number) * np.array([-envelope, envelope])
    else:  # with no carrier, the pulse keeps its sign and passes the filter as it is
        taps = (port.get("filter") or {}).get("feedforward")
        taps = taps if taps is not None and len(taps) else [1.0]
        # An OPX1000's filter runs at two samples a nanosecond.
        repeats = 2 // _oversampling(opx, line) if len(address) == 3 else 1
        volts = np.convolve(first.repeat(repeats if first.ndim else len(taps)), taps)
    own_term = (port.get("crosstalk") or {}).get(address[-1], 1.0) if address else 1.0
    return own_term * volts


def _mixer_gain(opx: Opx, line: str, number: int) -> float:
    """The length of a row of the mixer's correction matrix."""
    inputs = opx.element(line).get("mixInputs", {})
    tuning = (opx.element(line).get("intermediate_frequency"), inputs.get("lo_frequency"))
    for entry in opx.config.get("mixers", {}).get(inputs.get("mixer"), ()):
        if (entry.get("intermediate_frequency"), entry.get("lo_frequency")) == tuning:
            return float(np.hypot(*entry["correction"][2 * number : 2 * number + 2]))
    return 1.0


def _room(opx: Opx, line: str, address: Address) -> tuple[float, float]:
    """The volts above and below the output's offset; a microwave card's are its full scale."""
    if "MWInput" in opx.element(line):
        return 1.0, -1.0
    port = opx.port(address) if address else {}
    full = 2.5 if port.get("output_mode") == "amplified" else 0.5
    highest, lowest = port.get("max_voltage_limit"), port.get("min_voltage_limit")
    above = (full - _STEP if highest is None else highest) - port.get("offset", 0.0)
    below = (-full if lowest is None else lowest) - port.get("offset", 0.0)
    return max(above, _STEP), min(below, -_STEP)


def check_memory(opx: Opx, schedule: ControllerSchedule, readout: str) -> None:
    """Each core holds the arbitrary waveforms of all its elements."""
    sizes = {}
    for line, operation in [*schedule.amplitude_ranges(), ("readout", readout)]:
        for name in opx.pulse(line, operation)["waveforms"].values():
            sizes[line, name] = len(opx.config["waveforms"][name].get("samples", ()))
    by_line = Counter[str]()
    by_core = Counter[str]()
    for (line, _), size in sizes.items():
        by_line[line] += size
        by_core[opx.cores[line]] += size
    for line, size in by_line.most_common():
        if (needed := by_core[opx.cores[line]]) > opx.wiring.waveform_memory:
            shared = f" and the rest of its core {needed - size:,}" if needed > size else ""
            raise ValueError(
                f"{schedule.stored(line)} need {size:,} samples{shared}, and a core holds "
                f"{opx.wiring.waveform_memory:,}; use fewer distinct angles or fewer rounds, or "
                "raise the wiring's waveform_memory if your controller has more"
            )
