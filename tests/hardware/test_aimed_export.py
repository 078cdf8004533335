"""Aimed protocols on other machines: compiled, exported, read back and stored."""

import json
from dataclasses import replace

import numpy as np
import oracle
import pytest
from oracle import assert_frequencies, ignore_cutoff, random_aimed
from qiskit import qasm3, qpy, transpile
from qiskit.circuit import IfElseOp
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from samples import DATA

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.hardware.sequence import Bit, applied, sequence_of
from qubitdyne_qiskit.protocols.aimed import AimedDesign

pytestmark = ignore_cutoff

STATE = qd.coherent(0.3 - 0.4j)
CUTOFF = 7
DESIGN = AimedDesign(
    replace(random_aimed(3, feedback, seed=4, size=0.25), log_scores=np.arange(8) / 8)
    for feedback in (True, False)
)


def expected_of(protocol):
    return oracle.aimed_probabilities(protocol, STATE.density_matrix(CUTOFF), qd.Noise(), CUTOFF)


def on_aer(circuits):
    simulator = AerSimulator(method="statevector")
    ready = transpile(circuits, simulator, optimization_level=0)
    return simulator.run(ready, shots=1500, memory=True, seed_simulator=1).result()


def test_the_exported_text_measures_the_records_that_ingest_returns(tmp_path):
    qd.export(DESIGN, STATE, tmp_path, cutoff=CUTOFF, shots=1500, herald=True)
    texts = [(tmp_path / f"setting-{k}.qasm").read_text() for k in (0, 1)]
    assert texts[0].count("gate displacement") == 1
    records = qd.ingest(tmp_path, on_aer([qasm3.loads(text) for text in texts]))
    assert [each.protocol for each in records] == DESIGN
    for record in records:
        assert_frequencies(record.bits, expected_of(record.protocol))
    assert json.loads((tmp_path / "manifest.json").read_text())["version"] == 3


def test_a_tree_compiles_for_a_machine_of_qubits():
    machine = Target.from_configuration(["u", "cx", "measure", "reset"], num_qubits=4)
    machine.add_instruction(IfElseOp, name="if_else")
    compiled = qd.compile_circuit(qd.build_circuit(DESIGN[0], STATE, cutoff=CUTOFF), machine)
    record = qd.Record.from_result(on_aer(compiled), DESIGN[0])
    assert_frequencies(record.bits, expected_of(DESIGN[0]))


def test_a_devices_circuit_keeps_each_round_whole_and_counts_its_time(tmp_path):
    device = qd.Device.preset("flux")
    qd.export(DESIGN[1], STATE, tmp_path, target=device, cutoff=CUTOFF)
    with (tmp_path / "setting-0.qpy").open("rb") as file:
        [circuit] = qpy.load(file)
    sequence = sequence_of(circuit)
    assert [step.name for step in applied(sequence.preparation)] == ["displacement"]
    assert [step.name for step in sequence.rounds[0].before] == [
        "displacement",
        "partial_swap",
        "r",
    ]
    rounds = sum(device.schedule(DESIGN[1], k).duration for k in range(3))
    assert circuit.metadata["duration"] == pytest.approx(device.rotation_time + rounds)


def test_a_tree_in_which_only_the_displacement_varies_compiles_for_a_device():
    alike = dict.fromkeys(("angles", "tilts", "thetas"), (0.5,) * 7)
    circuit = qd.build_circuit(replace(DESIGN[0], **alike), cutoff=4)
    text = qd.to_qasm(circuit, qd.device_target(qd.Device.preset("flux"), 4))
    assert text.count("displacement(") == text.count("partial_swap(") == 7 + 1  # and a comment


def test_a_sequence_gives_the_round_after_any_bits():
    last = sequence_of(qd.build_circuit(DESIGN[0], cutoff=4)).rounds[2]
    shift, swap, rotation = (step.parameters for step in last.given({Bit(0, 1)}).before)
    setting = DESIGN[0].setting([0, 1])
    assert complex(*shift) == setting.displacement and swap == (setting.interaction.angle,)
    assert rotation == (-setting.tilt, setting.theta)


@pytest.mark.parametrize(
    ("misread", "remedy"), [(lambda b: 1 - b, "polarity"), (lambda b: b[:, ::-1], "bit_order")]
)
def test_ingest_notices_bits_that_would_score_well_if_read_otherwise(misread, remedy, tmp_path):
    chances = expected_of(DESIGN[0])
    protocol = replace(DESIGN[0], log_scores=np.log(chances) - chances @ np.log(chances))
    qd.export(protocol, STATE, tmp_path, cutoff=CUTOFF, prepare=False)
    bits = qd.run(protocol, STATE, 1000, cutoff=CUTOFF, seed=1).bits
    assert not qd.ingest(tmp_path, bits)[0].doubts
    with pytest.warns(qd.QubitdyneWarning, match=remedy):
        qd.ingest(tmp_path, misread(bits))


def test_a_stored_record_keeps_its_protocol(tmp_path):
    noise = qd.Noise(displacement_error=0.01)
    record = qd.run(DESIGN[0], STATE, 20, noise=noise, seed=1)
    record.save(tmp_path / "record.npz")
    for path in (tmp_path / "record.npz", DATA / "record-v3-aimed.npz"):
        opened = qd.load(path)
        assert (opened.protocol, opened.noise, opened.shots) == (DESIGN[0], noise, 20)

    qd.run(DESIGN[0], STATE, 20, seed=1).save(tmp_path / "noiseless.npz")
    with np.load(tmp_path / "noiseless.npz") as file:
        assert json.loads(file["header"].tobytes())["version"] == 3
