"""Controllers' programs, played from the vendors' own files on independent Hamiltonians."""

import dataclasses

import laboratories as lab
import numpy as np
import pytest
from controller_outputs import Shfqc, qua_outputs, reloaded_qua
from oracle import ignore_conditions
from oracle import record_probabilities as exact_probabilities
from played_waves import Machine, ks_to_law, pieces, record_probabilities

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.hardware.manifest import read_manifest

pytestmark = ignore_conditions
STATE = qd.coherent(0.6 + 0.9j)
RAMP = qd.Coupling([0.26, 0.3, 0.34, 0.38, 0.42])
GAINS = {"qubit": 2e8, "ef": 2e8, "cavity": 1e9, "sideband": 2e7, "flux": 4e9}


class Qua:
    """A program as it comes back from the vendor's serialiser."""

    module = "qm"
    laboratory = staticmethod(lab.qua_laboratory)

    def __init__(self, folder, *arguments, **options):
        self.made = qd.to_qua(*arguments, shots=1, **options)
        self.made.save(folder)
        self.program, self.config = reloaded_qua(folder)
        self.elements = options["wiring"].lines
        self.lines = {element: line for line, element in self.elements.items()}
        self.frequencies = {
            line: each["intermediate_frequency"] + each["mixInputs"]["lo_frequency"]
            for line, each in self.config["elements"].items()
            if "mixInputs" in each
        }

    def outputs(self, bits):
        return qua_outputs(self.program, self.config, bits, self.lines)

    def flip_frames(self, line):
        def flip(body):
            for statement in body.statements:
                kind = statement.WhichOneof("statement_oneof")
                node = getattr(statement, kind)
                if kind == "zRotation" and node.qe.name == self.elements.get(line, line):
                    value = type(node.value)()
                    value.binaryOperation.op = value.binaryOperation.MULT
                    value.binaryOperation.left.CopyFrom(node.value)
                    value.binaryOperation.right.literal.value = "-1"
                    node.value.CopyFrom(value)
                elif hasattr(node, "body"):
                    flip(node.body)

        flip(self.program.qua_program.script.body)


class LabOneQ:
    module = "laboneq"
    laboratory = staticmethod(lab.laboneq_laboratory)

    def __init__(self, folder, *arguments, **options):
        from laboneq.serializers import load

        self.made = qd.to_laboneq(*arguments, shots=1, wait=1e-6, **options)
        self.made.save(folder)
        self.setup = load(folder / "laboneq_setup.json")
        self.experiment = load(folder / "laboneq_experiment.json")
        self.instrument = Shfqc(self.setup, self.experiment)
        self.frequencies = {
            line: signal.local_oscillator.frequency + signal.oscillator.frequency
            for group in self.setup.logical_signal_groups.values()
            for line, signal in group.logical_signals.items()
            if signal.oscillator
        }

    def outputs(self, bits):
        duration = self.instrument.compiled.estimated_runtime
        return self.instrument.shots(bits, len(self.made.protocols), duration)

    def flip_frames(self, line):
        flipped = set()

        def flip(node):
            increment = getattr(node, "increment_oscillator_phase", None)
            if increment is not None and node.signal == line and id(increment) not in flipped:
                if isinstance(increment, float):
                    node.increment_oscillator_phase = -increment
                else:
                    increment.values = -increment.values
                    flipped.add(id(increment))
            for child in getattr(node, "children", ()):
                flip(child)

        for section in self.experiment.sections:
            flip(section)
        self.instrument = Shfqc(self.setup, self.experiment)


@pytest.fixture(params=[Qua, LabOneQ])
def controller(request):
    pytest.importorskip(request.param.module)
    return request.param


def played_ks(played, machine, gains, protocol, law):
    def outputs_for(bits):
        return played.outputs(bits)[:1]

    found = record_probabilities(machine, gains, protocol.rounds, outputs_for, [0])
    assert found.sum() > 0.98
    weights = qd.build_filter(protocol).weights
    if np.iscomplexobj(weights):
        parts = [(weights.real, law.real), (weights.imag, law.imag)]
        return max(ks_to_law(found, *part) for part in parts)
    return ks_to_law(found, weights, law)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "kind", "frame"),
    [
        ("ecd", qd.Homodyne, "cavity"),
        ("sideband", qd.Homodyne, "sideband"),
        ("flux", qd.Heterodyne, "qubit"),
    ],
)
def test_a_devices_pulses_give_its_law(controller, tmp_path, preset, kind, frame):
    device = qd.Device.preset(preset).without_decoherence()
    protocol = kind(RAMP, 0.7, interaction=device.interaction, reset="feedback")
    wiring = qd.Wiring(gains=GAINS)
    played = controller(tmp_path, protocol, device, state=STATE, wiring=wiring, herald=True)
    stored = read_manifest(tmp_path).settings[0].noises[0]
    law = qd.distribution(protocol, STATE, noise=stored)
    machine = Machine(device.to_dict(), 9, played.frequencies)
    assert played_ks(played, machine, GAINS, protocol, law) < 0.03
    readouts = played.outputs([0, 0, 1, 1, 0, 1])[0].readouts[1:]
    assert stored.feedback_latency > 2e-7
    assert np.diff(readouts).mean() == pytest.approx(1e9 * played.made.round_times[0], abs=4)
    played.flip_frames(frame)
    assert played_ks(played, machine, GAINS, protocol, law) > 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*pulses leave a residual")
@pytest.mark.parametrize("preset", ["ecd", "sideband", "flux"])
def test_a_devices_frames_do_not_drift_in_a_long_record(controller, tmp_path, preset):
    """Five rounds would hide a frame that slips by a few milliradians in each."""
    device = qd.Device.preset(preset).without_decoherence()
    coupling, cutoff = qd.Coupling.constant(0.12, 160), 10
    protocols = [
        qd.Heterodyne(coupling, theta, interaction=device.interaction, reset="feedback")
        for theta in (0.0, 0.7)
    ]
    played = controller(tmp_path, protocols, device, state=STATE, wiring=qd.Wiring(gains=GAINS))

    stored = read_manifest(tmp_path).settings[1].noises[0]
    random = np.random.default_rng(2)
    states, bits, expected = {0: STATE.density_matrix(cutoff)}, [], [1.0]
    for instrument in stored.instruments(protocols[1].settings(), cutoff):
        after = [instrument.apply(states, bit) for bit in (0, 1)]
        chances = [sum(np.trace(rho).real for rho in each.values()) for each in after]
        bits.append(int(random.random() < chances[1] / sum(chances)))
        states = after[bits[-1]]
        expected.append(chances[bits[-1]])

    machine = Machine(device.to_dict(), cutoff, played.frequencies)
    found = np.append(1, machine.probabilities(played.outputs(bits + bits)[1], GAINS, bits))
    gaps = found[1:] / found[:-1] - np.divide(expected[1:], expected[:-1])
    # Each round's chance of its bit, given those before, adds this to the mean of J.
    shift = qd.build_filter(protocols[1]).weights @ (2 * gaps * (1 - 2 * np.array(bits)))
    assert abs(shift) < 0.06  # KS 0.025; a slip of a milliradian a round would be 0.1


@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne, qd.PhotonCounting])
def test_named_operations_give_the_exact_law(controller, tmp_path, kind):
    angle = {} if kind is qd.PhotonCounting else {"theta": 0.7}
    protocol = kind(qd.Coupling([0.4, 0.5, 0.6, 0.7]), reset="feedback", **angle)
    played = controller(tmp_path, protocol, lab.OPERATIONS, state=STATE, **controller.laboratory())
    machine = Machine(lab.FIELDS, 9, lab.FREQUENCIES)
    exact = exact_probabilities(protocol, STATE.density_matrix(9), qd.Noise(), 9)

    def distance():  # it bounds the KS distance of any function of the bits
        found = record_probabilities(machine, lab.GAINS, 4, lambda bits: played.outputs(bits)[:1])
        return abs(found - exact).sum() / 2

    assert distance() < 0.03
    if kind is qd.Homodyne:
        played.flip_frames("qubit")
        assert distance() > 0.1


@pytest.mark.slow
def test_phases_hold_through_many_rounds_and_settings(controller, tmp_path):
    """Each basis rotation's axis, against the cavity's phase as the Hamiltonian turns it."""
    coupling = qd.Coupling.ramp(0.1, 0.002, 150)
    pairs = [
        (qd.Heterodyne(coupling, theta, reset="feedback"), qd.coherent(alpha))
        for theta, alpha in [(0.3, 1j), (1.1, 0.5)]
    ]
    played = controller(tmp_path, pairs, lab.OPERATIONS, herald=True, **controller.laboratory())
    bits = np.random.default_rng(1).integers(2, size=(2, 151))
    shots = played.outputs(list(bits.ravel()))
    for (protocol, state), outputs, own in zip(pairs, shots, bits, strict=True):
        waves, readouts = outputs.waves, np.array(outputs.readouts)
        (_, push), *_ = pieces(waves["cavity"])
        alpha = -2j * push[0] / 0.1
        assert abs(alpha) == pytest.approx(state.mean_photons**0.5, abs=1e-3)
        frame = np.angle(alpha / state.ket()[1])

        # The qubit is in e from the middle of its rotation to the middle of the π pulse.
        flips = readouts + readouts[2] - readouts[1] - 96
        np.testing.assert_allclose(abs(waves["qubit"][flips]), 0.2 * own, atol=1e-4)
        in_e = flips + 16 - readouts + 16 * (np.arange(151) > 0)
        turned = frame + 2e-9 * np.pi * lab.CHI * np.cumsum(own * in_e)[:-1]
        pump = waves["sideband"][readouts[1:] - 33]
        np.testing.assert_allclose(abs(pump), 0.05 * coupling.angles, atol=2e-5)
        pump_phase = np.angle(pump) - 2e-9 * np.pi * 100e3 * (readouts[1:] - 32)
        axis = np.angle(-waves["qubit"][readouts[1:] - 1]) - pump_phase - turned
        wanted = protocol.theta + np.arange(150) % 2 * np.pi / 2
        assert abs(np.angle(np.exp(1j * (axis - wanted)))).max() < 1e-3
    assert readouts[2] - readouts[1] == pytest.approx(1e9 * played.made.round_times[1])


@pytest.mark.parametrize("one_output", [False, True])
def test_a_pump_and_an_ef_pulse_keep_their_phase(controller, tmp_path, one_output):
    """The pump is detuned by 100 kHz. In LabOne Q, ef and g-e may share an output's phase."""
    if one_output and controller is Qua:
        pytest.skip("each element has its own frame")
    options = controller.laboratory(ef_channel=0 if one_output else 1)
    steps = [{"sideband": "swap"}, {"ef": "down"}]
    operations = dataclasses.replace(lab.OPERATIONS, interaction=steps, turn=0.05, phase=0.2)
    protocol = qd.Heterodyne(qd.Coupling.constant(0.3, 6), 0.7, reset="feedback")
    bits = np.array([1, 0, 1, 1, 0, 0])
    (outputs,) = controller(tmp_path, protocol, operations, **options).outputs(list(bits))
    waves, readouts = outputs.waves, np.array(outputs.readouts)
    pump = np.angle(waves["sideband"][readouts - 96]) - 2e-9 * np.pi * 100e3 * (readouts - 96)
    each_round = 2e-9 * np.pi * lab.CHI * bits * (readouts[1] - readouts[0] - 96) - 0.05
    turned = np.cumsum(each_round) - each_round
    axis = np.angle(-waves["qubit"][readouts - 1] * waves["ef"][readouts - 33]) - pump - turned
    wanted = 0.7 - 0.2 + np.arange(6) % 2 * np.pi / 2
    assert abs(np.angle(np.exp(1j * (axis - wanted)))).max() < 1e-3


def with_lengths(options, **nanoseconds):
    from laboneq import simple as lq

    for name, length in nanoseconds.items():
        level = options["pulses"][name].amplitude
        pulse = lq.pulse_library.const(uid=name, length=length * 1e-9, amplitude=level)
        options["pulses"][name] = pulse
    return options


@pytest.mark.parametrize(
    ("on_qubit", "on_ef", "on_pump", "has_no_gaps"),
    [
        (51, 52, 201, True),  # the first two are those of the vendor's demonstration
        pytest.param(50, 50, 32, True, marks=pytest.mark.slow),
        pytest.param(50.5, 33.3, 100.25, False, marks=pytest.mark.slow),
        pytest.param(5, 3, 7, False, marks=pytest.mark.slow),
    ],
)
def test_laboneq_plays_any_lengths_on_a_shared_output(
    tmp_path, on_qubit, on_ef, on_pump, has_no_gaps
):
    pytest.importorskip("laboneq")
    options = lab.laboneq_laboratory(ef_channel=0)
    with_lengths(options, half=on_qubit, pi=on_qubit, down=on_ef, swap=on_pump)
    steps = [{"sideband": "swap"}, {"ef": "down"}]
    operations = dataclasses.replace(lab.OPERATIONS, interaction=steps)
    protocol = qd.Heterodyne(qd.Coupling.constant(0.3, 5), 0.7, reset="feedback")
    bits = np.array([1, 1, 0, 1, 1])
    played = LabOneQ(tmp_path, protocol, operations, **options)
    (outputs,) = played.outputs(list(bits))
    np.testing.assert_allclose(np.diff(outputs.readouts), 1e9 * played.made.round_times[0])

    def starts(line, level):  # the output carries both lines, whose levels tell them apart
        is_on = np.append(False, abs(abs(outputs.waves[line]) - level) < 1e-3)
        return np.flatnonzero(is_on[1:] & ~is_on[:-1])

    pump, down = starts("sideband", 0.015), starts("ef", 0.15)
    half, flip = starts("qubit", 0.1), starts("qubit", 0.2)
    half = half[np.searchsorted(half, down)]  # a π pulse's last half sample has that level too
    if has_no_gaps:
        assert (down == pump + on_pump).all() and (half == down + on_ef).all()
    turned = 2e-9 * np.pi * lab.CHI * (flip[0] - half[0]) * (np.cumsum(bits) - bits)
    pump_phase = np.angle(outputs.waves["sideband"][pump]) - 2e-9 * np.pi * 100e3 * pump
    axis = np.angle(-outputs.waves["qubit"][half] * outputs.waves["ef"][down]) - pump_phase - turned
    wanted = 0.7 + np.arange(5) % 2 * np.pi / 2
    assert abs(np.angle(np.exp(1j * (axis - wanted)))).max() < 1e-3


@pytest.mark.slow
def test_laboneq_switches_a_shared_output_wherever_the_steps_need():
    pytest.importorskip("laboneq")
    options = lab.laboneq_laboratory(ef_channel=0, reset=[{"ef": "down"}, {"qubit": "pi"}])
    with_lengths(options, half=51, pi=51, down=50, swap=201)
    operations = dataclasses.replace(
        lab.OPERATIONS, interaction=[{"sideband": "swap"}, {"ef": "down"}]
    )
    made = qd.to_laboneq(qd.Homodyne(RAMP), operations, 1, **options)
    assert made.round_times == [(208 + 56 + 56 + 496 + 336 + 56 + 56 + 16) / 1e9]

    device = qd.Device.preset("sideband", rotation_time="36 ns")
    protocol = qd.Homodyne(qd.Coupling([0.3]), interaction="sideband", reset="feedback")
    made = qd.to_laboneq(protocol, device, 1, **lab.laboneq_laboratory(ef_channel=0, gains=GAINS))
    assert made._manifest.settings[0].noises[0].clock == 8e-9
