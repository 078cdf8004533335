"""A QUA configuration: what the laboratory's says of our lines and their timing, and a trial one.

The rules are those of the vendor's guides, at github.com/qm-labs/qm-documentation-public. Its
package checks none of them without a server.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from ...model.checks import shown, warn
from .laboratory import Wiring
from .plans import ProgramPlan
from .pulse_libraries import Controller, rounded_up

Config: TypeAlias = dict[str, Any]
"""The vendor's nested dictionary."""
Address: TypeAlias = tuple[Any, ...]
"""An output: its controller, on an OPX1000 its card, and its number."""
PhaseReset: TypeAlias = Literal["global", "intermediate", "none"]

CLOCK = 4
SHORTEST = 16
_PROCESSING_TIME = 300
# What a filter or a crosstalk term on any output adds to the time of flight, at most.
_ADDED_FLIGHT = {"filter": 100, "crosstalk": 32}
_MICROWAVE_LAG = 100  # less than any figure for it that the vendor gives
_TRIAL_OSCILLATOR_STEP = 250e6  # a whole number of turns in every clock cycle
_DUAL_WEIGHTS = ("cos", "sin", "minus_sin")
_QUAM_WEIGHTS = ("iw1", "iw2", "iw3")


class Opx:
    """Our lines in a configuration.

    Attributes:
        config: Our own copy.
        elements: The element of each line that the program plays, the readout's included.
        cores: For each line, the first of the lines on its core. They take turns.
        weights: The names of the readout's integration weights.
    """

    def __init__(self, config: Mapping[str, Any], plan: ProgramPlan) -> None:
        if not isinstance(config, Mapping) or not isinstance(config.get("elements"), Mapping):
            raise TypeError(
                f'config must be a QUA configuration, a dict with "elements", got {shown(config)}'
            )
        self.config: Config = copy.deepcopy(dict(config))
        self.plan = plan
        self.wiring = wiring = plan.wiring
        self.elements = {line: wiring.lines.get(line, line) for line in (*plan.lines, "readout")}
        for line, name in self.elements.items():
            if name not in config["elements"]:
                raise ValueError(
                    f"the configuration has no element {shown(name)}; say which is the "
                    f"{shown(line)} line in the wiring's lines"
                )
            self.check_element(line)
        if len(set(self.elements.values())) < len(self.elements):
            raise ValueError("two lines have the same element; each needs a frame of its own")
        self.cores = self.shared_cores()
        self.weights = self.checked_weights()

    def element(self, line: str) -> Config:
        return self.config["elements"][self.elements[line]]

    def refusal(self, line: str, fault: str) -> ValueError:
        return ValueError(f"element {shown(self.elements[line])} {fault}")

    def check_element(self, line: str) -> None:
        element = self.element(line)
        if "oscillator" in element and line in (*self.plan.framed_lines, "flux"):
            raise self.refusal(
                line,
                "has a shared oscillator, and so a shared frame; give it an "
                "intermediate_frequency of its own",
            )
        if element.get("hold_offset") or (element.get("sticky") or {}).get("analog"):
            raise self.refusal(
                line,
                "is sticky, so it would hold each pulse's last value and add the next pulse to "
                f'it; for the {line} line, add an element on its port with no "sticky" or '
                '"hold_offset"',
            )
        if "singleInputCollection" in element:
            raise self.refusal(
                line, "has a singleInputCollection; add an element with the one singleInput"
            )
        mode = self.octave_output(line).get("output_mode", "")
        if mode == "always_off" or (mode == "triggered" and not element.get("digitalInputs")):
            raise self.refusal(
                line,
                f"is on an Octave output whose output_mode is {shown(mode)}, and nothing opens "
                'it; make that "always_on"',
            )

    def shared_cores(self) -> dict[str, str]:
        first_on: dict[object, str] = {}
        cores = {}
        # An element with I and Q takes two cores, and so holds up any that has only one of them.
        for line in sorted(self.elements, key=lambda line: "singleInput" in self.element(line)):
            core = self.element(line).get("core") or self.element(line).get("thread")
            first = cores[line] = first_on.setdefault(core, line) if core else line
            if len(self.cards(line) | self.cards(first)) > 1:
                raise self.refusal(
                    line,
                    f"has the core {shown(core)} of {shown(self.elements[first])}, which is on "
                    "another controller or card; give their cores different names",
                )
        return {line: cores[line] for line in self.elements}

    # Outputs.

    def octave_output(self, line: str) -> Config:
        if "RF_inputs" not in self.element(line):
            return {}
        octave, output = self.element(line)["RF_inputs"]["port"]
        return self.config["octaves"][octave]["RF_outputs"][output]

    def addresses(self, line: str) -> list[Address]:
        """The element's outputs: I and then Q, if it has those."""
        element = self.element(line)
        if "mixInputs" in element:
            return [tuple(element["mixInputs"][part]) for part in "IQ"]
        if "multipleInputs" in element:
            return [tuple(each) for each in element["multipleInputs"]["inputs"].values()]
        if "RF_inputs" not in element:
            return [tuple((element.get("MWInput") or element["singleInput"])["port"])]
        if "I_connection" in self.octave_output(line):
            return [tuple(self.octave_output(line)[f"{part}_connection"]) for part in "IQ"]
        octave, output = element["RF_inputs"]["port"]
        card = self.config["octaves"][octave].get("connectivity")
        card = [card] if isinstance(card, str) else card
        return [(*card, 2 * output - 1), (*card, 2 * output)] if card else []

    def cards(self, line: str) -> set[Address]:
        return {address[:-1] for address in self.addresses(line)}

    def port(self, address: Address) -> Config:
        controller = self.config["controllers"][address[0]]
        card = _numbered(controller["fems"], address[1]) if len(address) == 3 else controller
        return _numbered(card.get("analog_outputs", {}), address[-1])

    def any_port_has(self, key: str) -> bool:
        """Whether any output at all has a filter, or a crosstalk term, that is not empty."""
        controllers = self.config.get("controllers", {}).values()
        cards = [card for each in controllers for card in (each, *each.get("fems", {}).values())]
        ports = [port for card in cards for port in card.get("analog_outputs", {}).values()]
        values = [value for port in ports for value in (port.get(key) or {}).values()]
        return any(value is not None and np.size(value) for value in values)

    @property
    def spans_chassis(self) -> bool:
        """Whether the lines are on several OPX1000s, between which a bit must be broadcast."""
        cards = {card for line in self.elements for card in self.cards(line)}
        return len({card[0] for card in cards if len(card) == 2}) > 1

    # Timing.

    def pulse(self, line: str, operation: str) -> Config:
        name = self.element(line).get("operations", {}).get(operation)
        if name not in self.config.get("pulses", {}):
            raise self.refusal(
                line,
                f"has no operation {shown(operation)} with a pulse; add it to the configuration, "
                "or give the name that it has there",
            )
        return self.config["pulses"][name]

    def length_of(self, line: str, operation: str) -> int:
        length = self.pulse(line, operation)["length"]
        check_length(f"the operation {shown(operation)}", length, "change it in the configuration")
        return int(length)

    def checked_weights(self) -> tuple[str, ...]:
        pulse = self.pulse("readout", self.wiring.readout)
        if pulse.get("operation") != "measurement":
            raise ValueError(f"the operation {shown(self.wiring.readout)} must be a measurement")
        own = pulse.get("integration_weights", {})
        usual = _QUAM_WEIGHTS if "iw1" in own and "cos" not in own else _DUAL_WEIGHTS
        weights = tuple(self.wiring.weights or usual)
        if len(weights) not in (2, 3):
            raise ValueError(f"weights must be 2 or 3 names for QUA, such as {_DUAL_WEIGHTS}")
        if missing := [name for name in weights if name not in own]:
            raise ValueError(
                f"the readout has no integration weights {shown(missing[0])}; name its own in the "
                "wiring's weights"
            )
        outputs = list(self.element("readout").get("outputs") or ("out1", "out2"))
        if len(weights) == 3 and not {"out1", "out2"} <= set(outputs):
            raise self.refusal(
                "readout",
                'needs the outputs "out1" and "out2" for three weights; with one output, name '
                "two in the wiring's weights",
            )
        if len(weights) == 2 and len(outputs) > 1:
            raise self.refusal(
                "readout", f"has two outputs; name three weights in the wiring, as {_DUAL_WEIGHTS}"
            )
        return weights

    @property
    def window(self) -> int:
        """The nanoseconds of the demodulation, which its weights alone set."""
        own = self.pulse("readout", self.wiring.readout)["integration_weights"]
        weights = [self.config["integration_weights"][own[name]] for name in self.weights]
        # A weight comes with its length, or lasts one clock cycle.
        lengths = [
            sum(entry[1] if np.ndim(entry) else CLOCK for entry in each.get(part, ()))
            for each in weights
            for part in ("cosine", "sine")
        ]
        return rounded_up(max(lengths), CLOCK)

    def controller(self) -> Controller:
        readout = max(self.length_of("readout", self.wiring.readout), self.window)
        flight = self.element("readout").get("time_of_flight", 0)
        least = max(flight + self.window - readout, SHORTEST)
        added = sum(delay for key, delay in _ADDED_FLIGHT.items() if self.any_port_has(key))
        latency = least + added + _PROCESSING_TIME
        if self.wiring.latency is not None:
            latency = round(self.wiring.latency * 1e9, 3)
        if latency < least:
            raise ValueError(
                f"latency must be at least {least} ns, since the bit is not known before the "
                f"readout's time of flight and its weights have passed; got {latency:g} ns"
            )
        return Controller(
            name="QUA",
            dt=1e-9,
            grid=CLOCK,
            shift_time=0,
            has_one_answer=False,
            start=0,
            readout=readout,
            latency=rounded_up(latency, CLOCK),
            shared_phases={},
            frequency_of=self.frequency_of,
            length_of=self.length_of,
        )

    def warn_of_early_cards(self) -> None:
        """A microwave card's outputs lag the others', and only a port's delay makes up for it."""
        delays: dict[bool, dict[str, int]] = {True: {}, False: {}}
        for line in self.elements:
            for address in self.addresses(line):
                delays["MWInput" in self.element(line)][line] = self.port(address).get("delay", 0)
        for line, delay in delays[False].items():
            if delays[True] and delay < min(delays[True].values()) + _MICROWAVE_LAG:
                warn(
                    "a microwave card's outputs come some 150 ns after a low-frequency card's, so "
                    f"element {shown(self.elements[line])} will play that much too early; give its "
                    'port the "delay" that you have measured'
                )

    # Phases.

    def local_oscillator(self, line: str) -> float:
        element = self.element(line)
        if "MWInput" in element:
            port = self.port(element["MWInput"]["port"])
            if port.get("upconverter_frequency"):
                return float(port["upconverter_frequency"])
            number = element["MWInput"].get("upconverter", 1)
            return float(_numbered(port["upconverters"], number)["frequency"])
        if "RF_inputs" in element:
            return float(self.octave_output(line)["LO_frequency"])
        return float(element.get("mixInputs", {}).get("lo_frequency", 0))

    def frequency_of(self, line: str) -> float:
        own = self.element(line).get("intermediate_frequency") or 0
        return self.local_oscillator(line) + own

    def interaction_signs(self) -> dict[str, int]:
        """The interaction's phase is 2π(qubit + ef − cavity ∓ sideband)·t, in their frequencies."""
        if not {"sideband", "flux"} & set(self.plan.library.lines):
            return {}
        signs = {"qubit": 1, "cavity": -1} | ({"ef": 1} if "ef" in self.plan.framed_lines else {})
        if "sideband" in self.plan.framed_lines:
            detuning = sum(sign * self.frequency_of(line) for line, sign in signs.items())
            signs["sideband"] = -1 if detuning > 0 else 1
        return signs

    def phase_reset(self) -> PhaseReset:
        """What a shot must reset, so that the interaction's phase is the same in all shots.

        A reset at the time t₀ leaves in that phase the beat of the external local oscillators times
        t₀, which is a whole number of clock cycles. At resonance the phase is constant, so long as
        nothing is reset.
        """
        external = {line for line in self.elements if "MWInput" not in self.element(line)}
        reset: PhaseReset = "intermediate" if external == set(self.elements) else "global"
        signs = self.interaction_signs()
        detuning = sum(sign * self.frequency_of(line) for line, sign in signs.items())
        beat = sum(signs[line] * self.local_oscillator(line) for line in external & set(signs))
        turns = beat * CLOCK * 1e-9
        if abs(turns - round(turns)) < 1e-9:
            return reset
        opening = (
            f"the lines' local oscillators beat at {abs(beat) / 1e6:.9g} MHz in the interaction's "
            "phase, which will then differ from"
        )
        remedy = "lock them together with a beat that is 0 or a multiple of 250 MHz"
        if round(detuning, 3):
            warn(f"{opening} shot to shot; {remedy}")
            return reset
        if not self.plan.preparation.probes:
            warn(f"{opening} job to job; play the probes in the same program, or {remedy}")
        return "none"


def _numbered(table: Mapping[Any, Config], number: int) -> Config:
    """The vendor takes the number of a port or a card as text too."""
    return table.get(number) or table.get(str(number)) or {}


def check_length(what: str, length: float, remedy: str) -> None:
    if length < SHORTEST or length % CLOCK:
        raise ValueError(
            f"{what} lasts {length:g} ns, and QUA needs a multiple of {CLOCK} ns that is at least "
            f"{SHORTEST} ns; {remedy}"
        )


def trial_config(plan: ProgramPlan) -> Config:
    """One OPX+ with a mixer for each drive. Any operation that is named is a stand-in."""
    wiring = plan.wiring
    frequencies = plan.library.trial_frequencies() | {"readout": 7.05e9}
    config: Config = {
        "controllers": {},
        "elements": {},
        "mixers": {},
        "pulses": {},
        "waveforms": {
            "zero": {"type": "constant", "sample": 0.0},
            "level": {"type": "constant", "sample": 0.1},
        },
    }
    for number, line in enumerate(("readout", *plan.lines)):
        controller = f"con{1 + number // 5}"
        ports = [(controller, 1 + 2 * (number % 5) + k) for k in range(2)]
        outputs = config["controllers"].setdefault(controller, {"analog_outputs": {}})
        outputs["analog_outputs"] |= {port: {"offset": 0.0} for _, port in ports}
        element: Config = {"singleInput": {"port": ports[0]}}
        waveforms = {"single": "level"}
        if line != "flux":
            frequency = frequencies.get(line, 4e9)
            local = _TRIAL_OSCILLATOR_STEP * round(frequency / _TRIAL_OSCILLATOR_STEP - 0.4)
            tuning = {"intermediate_frequency": round(frequency - local), "lo_frequency": local}
            mixer = f"mixer_{number}"
            config["mixers"][mixer] = [tuning | {"correction": [1.0, 0.0, 0.0, 1.0]}]
            element = {
                "mixInputs": {"I": ports[0], "Q": ports[1], "lo_frequency": local, "mixer": mixer},
                "intermediate_frequency": tuning["intermediate_frequency"],
            }
            waveforms = {"I": "level", "Q": "zero"}
        stand_in = f"stand_in_{number}"
        config["pulses"][stand_in] = {"operation": "control", "length": 32, "waveforms": waveforms}
        element["operations"] = {name: stand_in for on, name in plan.named if on == line}
        config["elements"][wiring.lines.get(line, line)] = element
    _add_trial_readout(config, wiring, rounded_up(plan.library.trial_readout(), CLOCK))
    return config


def _add_trial_readout(config: Config, wiring: Wiring, length: int) -> None:
    config["controllers"]["con1"]["analog_inputs"] = {1: {"offset": 0.0}, 2: {"offset": 0.0}}
    names = wiring.weights or _DUAL_WEIGHTS
    config["integration_weights"] = {
        name: {"cosine": [(cosine, length)], "sine": [(sine, length)]}
        for name, (cosine, sine) in zip(names, [(1.0, 0.0), (0.0, 1.0), (0.0, -1.0)], strict=False)
    }
    config["pulses"]["stand_in_readout"] = {
        "operation": "measurement",
        "length": length,
        "waveforms": {"I": "level", "Q": "zero"},
        "integration_weights": {name: name for name in names},
    }
    element = config["elements"][wiring.lines.get("readout", "readout")]
    element["operations"][wiring.readout] = "stand_in_readout"
    element["outputs"] = {f"out{k}": ("con1", k) for k in range(1, len(names))}
    element["time_of_flight"] = 28
    element["smearing"] = 0
