"""The POVMs that tomography rests on, against independent ones."""

import numpy as np
import pytest
import qutip
from oracle import all_records, padded, random_state, record_probabilities
from scipy import stats

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.measurement.exact_detector import fitted_povm, fixed_povm, maps_of
from qubitdyne_qiskit.analysis.measurement.ideal_detector import ideal_bins
from qubitdyne_qiskit.analysis.measurement.lattice import Spectrum
from qubitdyne_qiskit.analysis.measurement.turns import following_weights
from qubitdyne_qiskit.model.operators import to_matrix, to_vector
from qubitdyne_qiskit.model.round_maps import round_maps

NOISE = qd.Noise(cavity_t1=30e-6, qubit_t2=20e-6, readout_error=(0.01, 0.04))
KERR = NOISE.replace(kerr=4e3)


def detector(protocol, noise, cutoff):
    bits = np.random.default_rng(0).integers(2, size=(50, protocol.rounds))
    povm = fitted_povm(protocol, noise, cutoff, [qd.Record.from_result(bits, protocol)])
    return povm.statistic, povm


def sums_of(bits, weights):
    ones_before = np.cumsum(bits, axis=1) - bits
    chosen = weights[np.arange(len(weights)), ones_before % weights.shape[1]]
    return (chosen * (1 - 2 * bits)).sum(axis=1)


@pytest.mark.parametrize(
    ("kind", "options", "noise", "axes", "period"),
    [
        (qd.Homodyne, {}, KERR, 1, 1),
        (qd.Heterodyne, {}, NOISE, 2, 1),
        (qd.Homodyne, {"interaction": "conditional_displacement"}, NOISE, 1, 1),
        (qd.Heterodyne, {"interaction": "conditional_displacement"}, KERR, 2, 1),
        (qd.Homodyne, {}, NOISE.replace(detuning=60e3), 2, 1),
        (qd.Homodyne, {"reset": "feedback"}, NOISE.replace(excited_rotation=2.09), 2, 3),
        (qd.Heterodyne, {}, NOISE.replace(feed_forward=0.5), 2, 6),
    ],
)
def test_exact_effects_sum_the_records_of_each_bin(kind, options, noise, axes, period):
    protocol = kind(qd.Coupling.ramp(0.3, 0.05, 6), theta=0.7, **options)
    statistic, povm = detector(protocol, noise, 4)
    assert statistic.lattice.multiples.shape == (axes, 6, period)
    rho, levels, bits = random_state(4, 2, 1), statistic.lattice.levels, all_records(6)
    chances = record_probabilities(protocol, padded(rho, levels), noise, levels)
    values = sums_of(bits, statistic.lattice.weights)
    np.testing.assert_allclose(
        statistic.values(qd.Record.from_result(bits, protocol)), values, atol=1e-12
    )
    expected = np.bincount(povm.bins.outcomes(np.array(values)), chances, len(povm.bins.effects))
    np.testing.assert_allclose(povm.bins.effects @ to_vector(rho), expected, atol=1e-5)

    signal, idle = sums_of(bits, statistic.signal[0]), sums_of(bits, statistic.idle[0])
    np.testing.assert_allclose(
        povm.moment_effects[:3] @ to_vector(rho),
        [idle, idle * signal, idle**2] @ chances,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "coupling",
    [
        qd.Coupling.constant(0.157, 200),
        qd.Coupling.constant(0.6, 40),
        qd.Coupling.ramp(0.2, 0.02, 30),
    ],
)
def test_long_records_lose_no_term(coupling):
    protocol, rho = qd.Homodyne(coupling, theta=0.4), random_state(10, 1, 2)
    noise = NOISE.replace(kerr=300)
    statistic, povm = detector(protocol, noise, 10)
    weights = statistic.lattice.weights[:, 0]
    law = qd.distribution(protocol, rho, noise=noise, filter=weights, cutoff=10)
    found = povm.bins.effects[:-1] @ to_vector(rho)
    np.testing.assert_allclose(found, np.diff(law.cdf(povm.bins.edges[0])), atol=1e-5)
    assert np.linalg.eigvalsh(to_matrix(povm.bins.effects)).min() > -1e-6


@pytest.mark.parametrize(
    "turn", [{"detuning": 20e3}, pytest.param({"excited_rotation": 1.5}, marks=pytest.mark.slow)]
)
def test_long_turning_records_lose_no_term(turn):
    """Against adding up the rounds one at a time, which leaves nothing out."""
    protocol, noise = qd.Homodyne(qd.Coupling.constant(0.3, 40)), NOISE.replace(**turn)
    statistic, povm = detector(protocol, noise, 2)
    multiples, rho = statistic.lattice.multiples, random_state(2, 2, 3)
    assert len(statistic.lattice.likely_terms) < np.prod(statistic.lattice.sizes) / 4
    step = round_maps(noise.instruments(protocol.settings(), 2))[0]
    zero, one = (step.forward(np.eye(4), 0.5, sign / 2) for sign in (1, -1))
    reach = abs(multiples).max(axis=2).sum(axis=1)
    states = np.zeros((multiples.shape[2], *(2 * reach + 1), 4))
    states[0, reach[0], reach[1]] = to_vector(rho)
    for shifts in multiples.transpose(1, 2, 0):
        after = np.zeros_like(states)
        for count, shift in enumerate(shifts):
            after[count] += np.roll(states[count] @ zero.T, shift, (0, 1))
            after[(count + 1) % len(shifts)] += np.roll(states[count] @ one.T, -shift, (0, 1))
        states = after
    x, y = statistic.lattice.unit * (np.indices(2 * reach + 1).reshape(2, -1) - reach[:, None])
    chances = (states.sum(axis=0) @ [1, 0, 0, 1]).ravel()
    expected = np.histogram2d(x, y, povm.bins.edges, weights=chances)[0].ravel()
    np.testing.assert_allclose(povm.bins.effects[:-1] @ to_vector(rho), expected, atol=1e-5)


def test_weights_follow_a_detuning_and_a_turn_after_each_one():
    protocol = qd.Homodyne(qd.Coupling.constant(0.3, 8))
    noise = qd.Noise(detuning=50e3, excited_rotation=0.9, feed_forward=0.9 - np.pi / 2)
    maps = round_maps(noise.instruments(protocol.settings(), 4))
    weights = following_weights(maps, 0.0, np.arange(256, dtype=np.uint8)[:, None])
    each_round = np.cos(0.3) * np.exp(2j * np.pi * 50e3 * 1e-6)
    expected = np.outer(each_round ** np.arange(8), 1j ** np.arange(4))
    np.testing.assert_allclose(weights / weights[0, 0], expected, atol=1e-3)


@pytest.mark.parametrize("preset", [None, "flux"])
def test_one_povm_serves_every_angle(preset):
    noise = qd.Device.preset(preset) if preset else qd.Noise(cavity_t1=9e-6, reset_error=0.02)
    plain, turned = (
        qd.Homodyne(qd.Coupling.constant(0.3, 9), theta, interaction=noise.interaction)
        for theta in (0.0, 1.1)
    )
    statistic, povm = detector(plain, noise, 4)
    maps = maps_of(turned, noise, statistic.lattice.levels)
    expected = Spectrum.of(statistic.lattice, maps, 4).bins().effects
    np.testing.assert_allclose(povm.bins.turned(np.array([1.1])).effects, expected, atol=1e-6)


def test_ideal_effects_give_a_coherent_state_its_gaussians():
    alpha, efficiency, theta = 0.9 - 0.6j, 0.7, 0.5
    state = to_vector(qutip.coherent_dm(20, alpha, method="analytic").full())
    centre = np.sqrt(2 * efficiency) * alpha
    bins = ideal_bins(20, (None,), efficiency).turned(np.array([theta]))
    expected = np.diff(stats.norm.cdf(bins.edges[0], (centre * np.exp(-1j * theta)).real, 0.5**0.5))
    np.testing.assert_allclose(bins.effects[:-1] @ state, expected, atol=1e-7)
    bins = ideal_bins(20, (None, None), efficiency)
    real, imag = (np.diff(stats.norm.cdf(bins.edges[0], c)) for c in (centre.real, centre.imag))
    np.testing.assert_allclose(bins.effects[:-1] @ state, np.outer(real, imag).ravel(), atol=1e-7)


@pytest.mark.parametrize(
    ("protocol", "change", "share"),
    [
        (qd.Homodyne(qd.Coupling.ramp(0.3, 0.01, 28)), {"coupling_error": 0.01}, 0.02),
        (qd.Homodyne(qd.Coupling.ramp(0.3, 0.01, 28)), {"readout_error": 0.02}, 0.02),
        (qd.Homodyne(qd.Coupling.ramp(0.3, 0.01, 28)), {"detuning": 30e3}, 1e-6),
        (qd.Heterodyne(qd.Coupling.ramp(0.3, 0.01, 28)), {"detuning": 300}, 0.02),
        (
            qd.Homodyne(qd.Coupling.constant(0.44, 24), interaction="conditional_displacement"),
            {"coupling_error": 0.01},
            0.02,
        ),
    ],
)
def test_the_leading_terms_follow_a_change_of_the_noise(protocol, change, share):
    statistic, povm = detector(protocol, NOISE, 6)
    other = NOISE.replace(**change)
    maps = maps_of(protocol, other, statistic.lattice.levels)
    exact = Spectrum.of(statistic.lattice, maps, 6).bins().effects
    missed = statistic.povm(other).bins.effects - exact
    assert np.linalg.norm(missed) <= share * np.linalg.norm(exact - povm.bins.effects)


def test_a_bound_follows_trotter_rounds_as_high_as_they_carry_the_top_level():
    protocol = qd.Homodyne(qd.Coupling.constant(0.6, 20), interaction="conditional_displacement")
    povm = fixed_povm(protocol, NOISE, 8)
    lattice = povm.statistic.lattice
    whole, short = (
        Spectrum.of(lattice, maps_of(protocol, NOISE, levels), 8).bins().effects[:, -1]
        for levels in (44, lattice.levels)
    )
    assert abs(povm.bins.effects[:, -1] - whole).sum() < 1e-3 < abs(short - whole).sum()
