"""A laboratory's own QUA configuration and LabOne Q setup, as a user would have them.

Its pulses are square, and 32 ns long. It swaps by a drive of aσ₊, 100 kHz off the difference of the
qubit's and the cavity's frequencies.
"""

import numpy as np

import qubitdyne_qiskit as qd

CHI = 150e3
FIELDS = {"kind": "exchange", "chi": CHI, "anharmonicity": 0.0}
LOCAL = {"qubit": 6e9, "cavity": 5e9, "sideband": 1e9, "readout": 7e9}
INTERMEDIATE = {"qubit": 70_123_000, "cavity": 50_000_000, "sideband": 20_223_000, "readout": 9e7}
FREQUENCIES = {line: LOCAL[line] + INTERMEDIATE[line] for line in LOCAL}
LEVELS = {
    "qubit": {"half": 0.1, "pi": 0.2},
    "cavity": {"push": 0.1},
    "sideband": {"swap": 0.1},
    "readout": {},
}
_AREA = 2 * np.pi * 32e-9 * 0.1
GAINS = {"qubit": np.pi / 2 / _AREA, "cavity": 2 / _AREA, "sideband": 2 / _AREA}
OPERATIONS = qd.Operations(
    interaction=[{"sideband": "swap"}],
    amplitudes={0: 0, 2: 1},
    rotation="half",
    flip="pi",
    displacement="push",
    alpha=-2j,
    chi=CHI,
)
ELEMENTS = {"qubit": "q1.xy", "cavity": "alice", "sideband": "pump", "readout": "q1.resonator"}
SIGNALS = {
    "qubit": "q1/drive",
    "cavity": "q1/alice",
    "sideband": "q1/pump",
    "readout": "q1/measure",
    "acquire": "q1/acquire",
}


def lines(ef_channel):
    """Local and intermediate frequencies and pulses. With an ef line, the pump drives g1-f0."""
    if ef_channel is None:
        return LOCAL, INTERMEDIATE, LEVELS
    local = LOCAL | {"ef": 6e9, "sideband": 7e9}
    intermediate = INTERMEDIATE | {"ef": -130_000_000, "sideband": -109_777_000}
    return local, intermediate, LEVELS | {"ef": {"down": 0.15}}


def qua_laboratory(elements=ELEMENTS, ef_channel=None, **wiring):
    """The arguments of `to_qua` that describe it."""
    local, intermediate, all_levels = lines(ef_channel)
    elements = elements | ({} if ef_channel is None else {"ef": "q1.ef"})
    config = {
        "controllers": {
            "con1": {
                "analog_outputs": {port: {"offset": 0.0} for port in range(1, 11)},
                "analog_inputs": {1: {"offset": 0.0}, 2: {"offset": 0.0}},
            }
        },
        "elements": {},
        "mixers": {},
        "pulses": {},
        "waveforms": {"zero": {"type": "constant", "sample": 0.0}},
        "integration_weights": {
            name: {"cosine": [(cosine, 500)], "sine": [(sine, 500)]}
            for name, cosine, sine in [("c", 1.0, 0.0), ("s", 0.0, 1.0), ("m", 0.0, -1.0)]
        },
    }
    for number, (line, levels) in enumerate(all_levels.items()):
        tuning = {"intermediate_frequency": intermediate[line], "lo_frequency": local[line]}
        config["mixers"][line] = [tuning | {"correction": [1.0, 0.0, 0.0, 1.0]}]
        ports = {"I": ("con1", 2 * number + 1), "Q": ("con1", 2 * number + 2)}
        config["elements"][elements[line]] = {
            "mixInputs": ports | {"lo_frequency": local[line], "mixer": line},
            "intermediate_frequency": intermediate[line],
            "operations": {name: f"{name}_pulse" for name in levels},
        }
        for name, level in levels.items():
            config["waveforms"][name] = {"type": "arbitrary", "samples": [level] * 32}
            waveforms = {"I": name, "Q": "zero"}
            pulse = {"operation": "control", "length": 32, "waveforms": waveforms}
            config["pulses"][f"{name}_pulse"] = pulse
    config["waveforms"]["tone"] = {"type": "constant", "sample": 0.05}
    config["pulses"]["tone"] = {
        "operation": "measurement",
        "length": 500,
        "waveforms": {"I": "tone", "Q": "zero"},
        "integration_weights": {name: name for name in "csm"},
    }
    config["elements"][elements["readout"]] |= {
        "operations": {"read": "tone"},
        "outputs": {"out1": ("con1", 1), "out2": ("con1", 2)},
        "time_of_flight": 200,
        "smearing": 0,
    }
    usual = {"lines": elements, "readout": "read", "weights": tuple("csm"), "threshold": 2e-4}
    return {"config": config, "wiring": qd.Wiring(**usual | wiring)}


def laboneq_laboratory(ef_channel=None, **wiring):
    """The arguments of `to_laboneq` that describe it."""
    from laboneq import simple as lq
    from laboneq.dsl.device import create_connection

    setup = lq.DeviceSetup("laboratory")
    setup.add_dataserver(host="localhost", port="8004")
    setup.add_instruments(lq.SHFQC(uid="box", address="dev12001", device_options="SHFQC/QC6CH"))
    ports = ["SGCHANNELS/0/OUTPUT", "SGCHANNELS/2/OUTPUT", "SGCHANNELS/4/OUTPUT"]
    ports += ["QACHANNELS/0/OUTPUT", "QACHANNELS/0/INPUT"]
    frequencies, intermediate, all_levels = lines(ef_channel)
    local = {line: lq.Oscillator(frequency=value) for line, value in frequencies.items()}
    signals = dict(SIGNALS)
    if ef_channel is not None:
        signals["ef"], local["ef"] = "q1/drive_ef", local["qubit"]
        ports.append(f"SGCHANNELS/{ef_channel}/OUTPUT")
    for (line, path), port in zip(signals.items(), ports, strict=True):
        setup.add_connections("box", create_connection(to_signal=path, ports=port))
        tuned = "readout" if line == "acquire" else line
        kind = lq.ModulationType.SOFTWARE if tuned == "readout" else lq.ModulationType.HARDWARE
        setup.logical_signal_by_uid(path).calibration = lq.SignalCalibration(
            oscillator=lq.Oscillator(frequency=intermediate[tuned], modulation_type=kind),
            local_oscillator=local[tuned],
            range=0,
            threshold=0.25 if line == "acquire" else None,
        )
    pulses = {
        name: lq.pulse_library.const(uid=name, length=32e-9, amplitude=level)
        for levels in all_levels.values()
        for name, level in levels.items()
    }
    for name in ("readout", "kernel"):
        pulses[name] = lq.pulse_library.const(uid=name, length=496e-9, amplitude=0.5)
    return {"setup": setup, "pulses": pulses, "wiring": qd.Wiring(lines=signals, **wiring)}
