"""The search's model against the exact rounds, and its gradient against finite differences."""

import numpy as np
import pytest
from oracle import padded, random_state

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.aiming.smooth_model import Shot, SmoothModel
from qubitdyne_qiskit.model.interactions import INTERACTIONS
from qubitdyne_qiskit.protocols.aimed import Aimed

LEVELS, ROUNDS = 15, 4
# Large where the model is exact, and of the usual size where it keeps only the leading jump.
NOISE = qd.Noise(
    cavity_t1=500e-6,
    readout_error=(0.03, 0.08),
    kerr=-2e4,
    detuning=3e4,
    excited_rotation=0.3,
    feed_forward=0.1,
    excited_time=5e-7,
    qubit_t1=50e-6,
    qubit_time=1e-8,
    coupling_error=0.05,
    phase_offset=0.2,
    rotation_error=0.04,
    displacement_error=0.1,
    initial_excitation=0.1,
    leakage=0.005,
    readout_error_per_photon=0.02,
    reset_error=0.001,
)
STATE = padded(random_state(4, 1, 0) + 1j * random_state(4, 2, 1), LEVELS)


@pytest.fixture(params=[(True, "partial_swap"), (False, "conditional_displacement")])
def case(request):
    feedback, interaction = request.param
    rng = np.random.default_rng(0)
    strongest = qd.Round(INTERACTIONS[interaction](1.2), 0.0, reset="feedback")
    sizes = np.array([1.1, 3, 6, 0.3, 0.3])[:, None, None]
    controls = [sizes * rng.uniform(0.1, 1, (5, 1, 2 ** (k * feedback))) for k in range(ROUNDS)]
    scores = rng.normal(size=(1, 2**ROUNDS, 2)) @ [1, 1j]
    return SmoothModel(NOISE, strongest, LEVELS), controls, scores, interaction


def test_its_chances_are_those_of_the_exact_rounds(case):
    model, controls, scores, interaction = case
    *angles, real, imag = np.concatenate(controls, axis=2)[:, 0]
    options = {"reset": "feedback", "interaction": interaction}
    protocol = Aimed(*angles, real + 1j * imag, np.zeros(2**ROUNDS), [1, 0], **options)
    exact = np.einsum("bmn,nm->b", protocol.histories(NOISE, LEVELS).effects(), STATE)
    shot = Shot(model, controls, scores)
    _, chances = shot.gradient(STATE)
    # It never misreads the round that leaks, which is about 2e-4 in each of them.
    assert abs(chances[0] - exact).max() < 1e-3
    assert np.trace(shot.operator[0] @ STATE) == pytest.approx((scores * chances).sum(), abs=1e-5)


def test_its_gradient_is_the_slope(case):
    model, controls, scores, _ = case
    slopes, _ = Shot(model, controls, scores).gradient(STATE)
    rng = np.random.default_rng(1)
    for only in np.eye(5)[:, :, None, None]:
        direction = [only * rng.normal(size=each.shape) for each in controls]
        moved = [
            [c + h * d for c, d in zip(controls, direction, strict=True)] for h in (-2e-3, 2e-3)
        ]
        down, up = (np.trace(Shot(model, m, scores).operator[0] @ STATE).real for m in moved)
        expected = sum(map(np.vdot, slopes, direction))
        assert (up - down) / 4e-3 == pytest.approx(expected, abs=2e-3)
