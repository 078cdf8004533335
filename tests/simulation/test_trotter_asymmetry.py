"""Trotter steps whose displacements along x are too large, as tuned pulses make them."""

import numpy as np
import pytest
import qutip
from oracle import all_records, assert_frequencies, follow_records, ignore_conditions, ignore_cutoff

import qubitdyne_qiskit as qd

pytestmark = [ignore_conditions, ignore_cutoff]

PLAYED = {"interaction": "conditional_displacement"}


@pytest.mark.parametrize("backend", ["trajectory", "aer"])
def test_the_outer_displacements_grow_with_the_square_of_the_angle(backend):
    angles, cutoff = [0.9, 0.7], 8
    noise = qd.Noise(trotter_asymmetry=0.4)
    protocol = qd.Homodyne(qd.Coupling(angles), 0.6, **PLAYED)
    rho = qd.coherent(0.4 + 0.5j).density_matrix(cutoff)
    a, up = qutip.destroy(cutoff), qutip.create(2)
    along_x = (up + up.dag()) & (a + a.dag()) / 2
    along_p = (up - up.dag()) & (a - a.dag()) / 2

    def play(bits):
        angle = angles[len(bits)]
        half = (-0.5j * angle * (1 + 0.4 * angle**2) * along_x).expm()
        return half * (-1j * angle * along_p).expm() * half, 0.6

    expected = follow_records(rho, qd.Noise(), cutoff, 2, "unconditional", play)
    record = qd.run(protocol, rho, 20_000, noise=noise, cutoff=cutoff, backend=backend, seed=1)
    assert_frequencies(record.bits, expected)
    exact = qd.distribution(protocol, rho, noise=noise, cutoff=cutoff).mean()
    assert exact == pytest.approx(expected @ protocol.values(all_records(2)), abs=1e-6)
    assert abs(exact - qd.distribution(protocol, rho, cutoff=cutoff).mean()) > 0.01


def test_it_brings_the_gate_closer_to_the_tuned_pulses():
    setting = qd.Homodyne(qd.Coupling([0.38]), **PLAYED).settings()
    rho = qd.coherent(1.0 + 0.8j).density_matrix(14)

    def after_zero(model):
        return model.instruments(setting, 14)[0].apply({0: rho}, 0)[0]

    pulses = after_zero(qd.Device.preset("ecd").without_decoherence())
    plain, uneven = (
        np.linalg.norm(after_zero(noise) - pulses)
        for noise in (qd.Noise(), qd.Noise(trotter_asymmetry=0.3, coupling_error=-0.01))
    )
    assert uneven < 0.6 * plain
