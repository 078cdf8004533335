"""The fidelity's interval near pure states."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import binom

import qubitdyne_qiskit as qd


def test_the_lower_end_is_that_of_the_profile_likelihood():
    """Heterodyne data of two levels have the density (1 − p + p|α|² + 2 Re cα)·exp(−|α|²)/π."""
    rng = np.random.default_rng(1)
    sizes = np.sqrt(rng.gamma(np.where(rng.random(3000) < 0.9, 2, 1)))
    # With each value's opposite there too, the likeliest coherence c is zero.
    alphas = sizes * np.exp(2j * np.pi * rng.random(3000))
    with pytest.warns(qd.QubitdyneWarning, match="piled"):
        fit = qd.reconstruct(qd.Quadratures(np.sqrt(2) * np.append(alphas, -alphas)), cutoff=2)

    def misfit(p):
        return -2 * np.log(1 - p + p * sizes**2).sum()

    best = minimize_scalar(misfit, bounds=(0, 1), method="bounded")
    end = brentq(lambda p: misfit(p) - best.fun - 1.96**2 / 2, 0, best.x)
    low, high = fit.interval("fidelity", 0.95, state=qd.fock(1), resamples=40)
    assert fit.fidelity(qd.fock(1)) - low == pytest.approx(best.x - end, rel=0.08)
    assert high - best.x == pytest.approx(best.x - end, rel=0.6)


@pytest.mark.slow
def test_the_interval_covers_a_pure_state():
    target = qd.as_state(np.array([0.6, 0.48j, 0.64]))
    state = qd.as_state(target.ket(3) * np.exp(0.25j * np.arange(3)))
    truth = abs(np.vdot(target.ket(3), state.ket(3))) ** 2
    protocols = qd.Homodyne(qd.Coupling.ramp(0.25, 0.04, 16)).at_angles(5)
    trials, level = 50, 0.8
    held = 0
    for seed in range(trials):
        fit = qd.reconstruct(qd.run(protocols, state, 1500, seed=seed), cutoff=5)
        low, high = fit.interval("fidelity", level, state=target, resamples=15, seed=seed)
        held += low <= truth <= high + 1e-9
        assert high - low < 0.08
    assert held >= binom.ppf(0.05, trials, level)
