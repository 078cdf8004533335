"""Aimed protocols from controllers' tables, played on independent Hamiltonians."""

import dataclasses

import laboratories as lab
import numpy as np
import pytest
from controller_outputs import Opx, reloaded_qua
from oracle import aimed_probabilities, ignore_conditions, random_aimed
from played_waves import Machine, record_probabilities
from test_controller_meaning import GAINS, STATE, LabOneQ, Qua

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.hardware.manifest import read_manifest

pytestmark = ignore_conditions
CUTOFF = 12
PLAYERS = [(Qua, True), (Qua, False), (LabOneQ, False)]


def with_corners(protocol):
    """Some nodes displace nothing, swap nothing, count, or tilt as homodyne does, or backwards."""

    def changed(values, **at):
        return tuple(at.get(f"node{k}", value) for k, value in enumerate(values))

    return dataclasses.replace(
        protocol,
        displacements=changed(protocol.displacements, node1=0, node5=0),
        tilts=changed(protocol.tilts, node1=np.pi / 2, node2=-2.6, node4=0.0),
        angles=changed(protocol.angles, node6=0.0),
    )


def distance(played, machine, gains, expected, setting=0, herald=()):
    """Half the sum of the probabilities' differences, which bounds that of any event."""
    settings = len(played.made.protocols)

    def outputs_for(bits):
        return played.outputs(bits * settings)[setting : setting + 1]

    rounds = played.made.protocols[setting].rounds
    found = record_probabilities(machine, gains, rounds, outputs_for, herald)
    return abs(found - expected).sum() / 2


@pytest.mark.parametrize(
    ("controller", "feedback"), [*PLAYERS[:2], pytest.param(*PLAYERS[2], marks=pytest.mark.slow)]
)
def test_named_operations_give_the_exact_probabilities(tmp_path, controller, feedback):
    pytest.importorskip(controller.module)
    protocols = [with_corners(random_aimed(3, feedback, seed, reset="feedback")) for seed in (1, 2)]
    options = {"state": STATE, "herald": True} | controller.laboratory()
    played = controller(tmp_path, protocols, lab.OPERATIONS, **options)
    machine = Machine(lab.FIELDS, CUTOFF, lab.FREQUENCIES)
    exact = [
        aimed_probabilities(each, STATE.density_matrix(CUTOFF), qd.Noise(), CUTOFF)
        for each in protocols
    ]
    found = distance(played, machine, lab.GAINS, exact[1], setting=1, herald=[0])
    assert found < 0.03 and abs(exact[0] - exact[1]).sum() / 2 > 0.2
    if feedback:
        assert played.made.script.count("def measure_") == 1
        played.flip_frames("cavity")
        assert distance(played, machine, lab.GAINS, exact[1], setting=1, herald=[0]) > 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*pulses leave a residual")
@pytest.mark.parametrize("preset", ["flux", "ecd", "sideband"])
@pytest.mark.parametrize(("controller", "feedback"), [PLAYERS[0], PLAYERS[2]])
def test_a_devices_pulses_give_its_probabilities(tmp_path, controller, feedback, preset):
    pytest.importorskip(controller.module)
    device = qd.Device.preset(preset).without_decoherence()
    fields = {"interaction": device.interaction, "reset": "feedback"}
    protocol = random_aimed(3, feedback, 3, largest_angle=min(1.5, device.max_angle), **fields)
    protocol = with_corners(protocol)
    if preset == "sideband":  # each of its angles takes long to tune
        angles = [(0.3, 0.42)[k % 2] for k in range(len(protocol.angles))]
        protocol = dataclasses.replace(protocol, angles=tuple(angles))
    played = controller(tmp_path, protocol, device, state=STATE, wiring=qd.Wiring(gains=GAINS))

    stored = read_manifest(tmp_path).settings[0].noises[0]
    expected = []
    for index in range(8):
        bits = [index >> k & 1 for k in range(3)]
        states = {0: STATE.density_matrix(CUTOFF)}
        for done, bit in enumerate(bits):
            (instrument,) = stored.instruments([protocol.setting(bits[:done])], CUTOFF)
            states = instrument.apply(states, bit)
        expected.append(sum(np.trace(rho).real for rho in states.values()))
    machine = Machine(device.to_dict(), CUTOFF, played.frequencies)
    found = distance(played, machine, GAINS, expected)
    played.flip_frames("cavity")
    flipped = distance(played, machine, GAINS, expected)
    assert found < 0.03 and flipped > 2 * 0.03


def test_every_path_of_eight_rounds_finds_its_nodes_in_the_same_time(tmp_path):
    pytest.importorskip("qm")
    protocol = random_aimed(8, True, 4, reset="feedback")
    options = lab.qua_laboratory()
    for name in ("q1.xy", "q1.resonator"):
        options["config"]["elements"][name]["core"] = "a"
    made = qd.to_qua(protocol, lab.OPERATIONS, 12, prepare=False, save_iq=True, **options)
    made.save(tmp_path)
    bits = np.random.default_rng(0).integers(2, size=(12, 8))
    bits[:2] = [[0], [1]]
    opx = Opx(*reloaded_qua(tmp_path), 2 * bits.ravel() - 1, processing=300)
    for own, shot in zip(bits, opx.shots(), strict=True):
        assert shot.readouts == [96 + 1128 * k for k in range(8)]
        settings = [protocol.setting(own[:k]) for k in range(8)]
        for line, before, sizes in [
            ("alice", 96, [0.05 * abs(each.displacement) for each in settings]),
            ("pump", 64, [0.05 * each.interaction.angle for each in settings]),
            ("q1.xy", 32, [0.2 * abs(each.tilt) / np.pi for each in settings]),
        ]:
            found = abs(shot.waves[line][np.subtract(shot.readouts, before)])
            np.testing.assert_allclose(found, sizes, atol=1e-5)
    (record,) = qd.ingest(tmp_path, opx.results)
    assert record.protocol == protocol and record.noise.round_time == 1128e-9
    np.testing.assert_array_equal(record.bits, bits)
    assert not record.doubts


def test_what_does_not_fit_is_refused_with_the_reason():
    pytest.importorskip("qm")
    pytest.importorskip("laboneq")
    protocol = random_aimed(4, True, 5, reset="feedback")
    with pytest.raises(ValueError, match=r"only the latest bit.*feedback=False, or use to_qua"):
        qd.to_laboneq(protocol, lab.OPERATIONS)
    with pytest.raises(ValueError, match=r"100 samples that a core holds at node [1-3] of 15"):
        qd.to_qua(protocol, qd.Device.preset("flux"), wiring=qd.Wiring(waveform_memory=100))
    weak = dataclasses.replace(lab.OPERATIONS, alpha=0.1)
    with pytest.raises(ValueError, match="'push' on the cavity line is scaled"):
        qd.to_qua(protocol, weak, **lab.qua_laboratory())
