"""The forecast, and the displaced parity that it compares with."""

import numpy as np
import pytest
import qutip

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.aiming import one_bit
from qubitdyne_qiskit.analysis.certification.scores import Claim
from qubitdyne_qiskit.model.operators import to_vector
from qubitdyne_qiskit.studies.forecasting import ADAPTIVE, PARITY, PLAIN, Cost, Forecast


def test_a_parity_reading_is_that_of_the_master_equation():
    noise = qd.Noise(cavity_t1=40e-6, qubit_t2=60e-6, readout_error=(0.02, 0.05))
    wait, levels = 10e-6, 6
    a, excited = qutip.qeye(2) & qutip.destroy(levels), qutip.num(2) & qutip.qeye(levels)
    jumps = [np.sqrt(wait / noise.cavity_t1) * a, np.sqrt(2 * wait / noise.qubit_t2) * excited]
    evolve = qutip.liouvillian(np.pi * excited * a.dag() * a, jumps).to("dense").expm()
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit().proj()
    in_g = [qutip.expect(plus, evolve(plus & qutip.fock_dm(levels, n)).ptrace(0)) for n in range(6)]
    expected = 0.98 * np.array(in_g) + 0.05 * (1 - np.array(in_g))
    assert one_bit.parity_readings(noise, wait, levels) == pytest.approx(expected)


def test_displaced_parity_samples_the_wigner_function():
    state, point = qd.cat(1 + 0.5j, phase=0.7), 0.3 - 0.4j
    effects = one_bit.displaced(one_bit.parity_readings(qd.Noise(), 0, 50), np.array([point]), 16)
    rho = state.density_matrix(16)
    wigner = qutip.wigner(qutip.Qobj(rho), [point.real], [point.imag], g=2)[0, 0]
    assert 2 * effects[0] @ to_vector(rho) - 1 == pytest.approx(np.pi / 2 * wigner)


def test_the_best_shares_find_the_one_setting_that_tests_the_state():
    target = qd.coherent(0.5j)
    is_empty = 1.0 * (np.arange(30) == 0)
    effects = one_bit.displaced(is_empty, one_bit.grid(1, 0.25), 8)
    test = one_bit.OneBitTest.best(effects, Claim(target.density_matrix(8), 0.9))
    assert test.shots(0.95, 0.5) == pytest.approx(np.log(0.05) / np.log(0.9), rel=0.06)


@pytest.mark.parametrize(
    ("minutes", "words"),
    [
        ({PLAIN: 9, ADAPTIVE: 6, PARITY: 2}, "Displaced parity is better here: 3 times sooner"),
        ({PLAIN: 90, ADAPTIVE: 1, PARITY: 20}, "20 times sooner than displaced parity. Parity is"),
        ({ADAPTIVE: 1, PARITY: 1.1}, "as soon as displaced parity"),
        ({PARITY: 1}, "Displaced parity is better here"),
        ({PLAIN: 1}, "Displaced parity cannot"),
    ],
)
def test_the_verdict_says_which_is_better(minutes, words):
    rows = {name: Cost(1, 1e-6, 0.99, 100, each) for name, each in minutes.items()}
    found = Forecast(rows, "fock(1)", 0.95, 0.0)
    assert words in found.verdict and "no bound" in str(found)


@pytest.mark.slow
def test_the_command_counts_the_wait_and_the_time_that_parity_takes(command):
    code, out, _ = command(
        "forecast --state fock:1 --device ecd --rounds 2 --fidelity 0.9 --wait 3s"
    )
    rows = {line[:20].strip(): line[20:].replace(",", "").split() for line in out.splitlines()[2:6]}
    assert code == 0 and list(rows) == [PLAIN, "aimed, no feedback", ADAPTIVE, PARITY]
    for *_, shots, minutes in rows.values():
        assert float(minutes) == pytest.approx(float(shots) * 3 / 60, rel=0.1)  # two digits each
    assert float(rows[PARITY][1]) == pytest.approx(1e6 / (2 * 46.5e3) + 2.4, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--state thermal:1", "pure"), ("--state fock:1 --wait soon", "--wait"), ("", "state")],
)
def test_the_command_refuses_bad_requests(command, options, message):
    code, _, err = command(f"forecast {options}")
    assert code and message in err and "Traceback" not in err
