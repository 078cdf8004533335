"""Circuits of displaced and tilted rounds, on every simulator, against QuTiP."""

import io
from functools import cache

import oracle
import pytest
from oracle import assert_frequencies, ignore_cutoff, random_aimed
from qiskit import qpy

import qubitdyne_qiskit as qd

pytestmark = ignore_cutoff

RHO = oracle.random_state(3, 2, seed=5)
CUTOFF = 8
MISCALIBRATED = {
    "displacement_error": 0.3,
    "rotation_error": -0.15,
    "phase_offset": 0.2,
    "coupling_error": 0.1,
}
ORDINARY = oracle.FAULTS["all"].replace(**MISCALIBRATED)
ON_AER = ORDINARY.replace(leakage=0, readout_error_per_photon=0)


@cache
def case(feedback, noise):
    reset = "feedback" if feedback else "unconditional"
    protocol = random_aimed(3, feedback, seed=1, size=0.2, reset=reset)
    return protocol, oracle.aimed_probabilities(protocol, RHO, noise, CUTOFF)


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("way", ["as it likes", "by trajectories", "aer"])
def test_samples_have_qutips_probabilities(feedback, way):
    noise = ON_AER if way == "aer" else ORDINARY
    protocol, expected = case(feedback, noise)
    backend = qd.TrajectoryBackend(photon_numbers=way == "by trajectories")
    shots, backend = (4000, "aer") if way == "aer" else (100_000, backend)
    record = qd.run(protocol, RHO, shots, noise=noise, cutoff=CUTOFF, backend=backend, seed=1)
    assert_frequencies(record.bits, expected)


def test_a_tree_survives_qpy_and_split_registers():
    protocol, expected = case(True, ORDINARY)
    file = io.BytesIO()
    qpy.dump(qd.build_circuit(protocol, RHO, cutoff=CUTOFF, register_size=2), file)
    [circuit] = qpy.load(io.BytesIO(file.getvalue()))
    job = qd.TrajectoryBackend(ORDINARY).run(circuit, shots=50_000, memory=True, seed_simulator=1)
    assert_frequencies(qd.Record.from_result(job.result(), protocol).bits, expected)


def test_a_tree_meets_a_sidebands_faults():
    noise = qd.Noise(sideband_decay=0.3, shelving=1, readout_error=0.1, displacement_error=0.2)
    protocol = random_aimed(3, True, seed=1, size=0.2, interaction="sideband", reset="feedback")
    record = qd.run(protocol, RHO, 50_000, noise=noise, cutoff=CUTOFF, seed=1)
    exact = protocol.histories(noise, CUTOFF).probabilities(oracle.padded(RHO, CUTOFF))
    assert_frequencies(record.bits, exact)


def test_a_noise_model_refuses_a_displacements_error():
    noise = qd.Noise(displacement_error=0.01)
    with pytest.raises(ValueError, match="cannot hold displacement_error"):
        qd.aer_noise_model(noise, qd.build_circuit(random_aimed(2, True, seed=1), cutoff=4))
    plain = qd.build_circuit(qd.Homodyne(qd.Coupling([0.3])), cutoff=4)
    assert not qd.aer_noise_model(noise, plain).noise_instructions
