import pytest
from oracle import ignore_conditions

import qubitdyne_qiskit as qd


def measured_bits(angles, state, folder):
    protocol = qd.PhotonCounting(qd.Coupling(angles), interaction="conditional_displacement")
    qd.export(protocol, state, folder)
    return qd.run(protocol, state, 30_000, seed=1).bits


@ignore_conditions
def test_late_counts_that_strong_trotter_steps_make_are_not_doubted(tmp_path):
    bits = measured_bits([0.4, 0.45, 0.5, 0.6, 0.75, 1.0, 1.4], qd.coherent(0.1), tmp_path)
    assert bits[:, -1].sum() > 2 * bits[:, 0].sum()
    qd.ingest(tmp_path, bits)  # a warning would be an error


@ignore_conditions
def test_late_counts_that_the_protocol_does_not_make_are(tmp_path):
    bits = measured_bits([0.5] * 7, qd.fock(1), tmp_path)
    with pytest.warns(qd.QubitdyneWarning, match="bit_order"):
        qd.ingest(tmp_path, bits[:, ::-1])
