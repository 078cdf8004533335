"""A plausible thing in the wrong place is refused with the way to do what was meant."""

from pathlib import Path

import pytest

import qubitdyne_qiskit as qd

DATA = Path(__file__).parent.parent / "data"
PROTOCOL = qd.Homodyne(qd.Coupling([0.3, 0.5]))
STATES = [qd.fock(1), qd.fock(0)]


def noise_model_of_two_cavities():
    return qd.aer_noise_model(qd.Noise(), qd.build_circuit(qd.Joint([PROTOCOL] * 2), STATES))


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: qd.run(PROTOCOL, STATES), "with a Joint"),
        (lambda: qd.run(PROTOCOL, qd.load(DATA / "fit-v1.npz")), "fit.rho"),
        (lambda: qd.Experiment(calibration=qd.load(DATA / "calibration-v1.json")), "its path"),
        (lambda: qd.Noise(excited_time="2 us"), "at most round_time"),
        (noise_model_of_two_cavities, 'backend="aer"'),
    ],
)
def test_the_error_names_the_fix(mistake, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mistake()
