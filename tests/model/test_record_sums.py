"""Sums done one round at a time, against every record followed by itself in QuTiP."""

import numpy as np
import oracle
import pytest
import qutip
from scipy import sparse

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.model import products
from qubitdyne_qiskit.model.operators import to_vector
from qubitdyne_qiskit.model.products import Conjugation
from qubitdyne_qiskit.model.record_sums import (
    characteristic_effects,
    idle_moment_effects,
    record_effects,
)
from qubitdyne_qiskit.model.round_maps import round_maps
from qubitdyne_qiskit.protocols.weights import counted_sum

ROUNDS, CUTOFF = 5, 4
NOISE = qd.Noise(readout_error=(0.02, 0.05), excited_rotation=0.4, cavity_t1=30e-6)
PROTOCOL = qd.Heterodyne(qd.Coupling.ramp(0.6, 0.2, ROUNDS), 0.3, reset="feedback")
RHO = qd.coherent(0.4 + 0.3j).density_matrix(CUTOFF)
MAPS = round_maps(NOISE.instruments(PROTOCOL.settings(), CUTOFF))
BITS = oracle.all_records(ROUNDS).astype(int)


@pytest.fixture(scope="module")
def chances():
    def play(bits):
        setting = PROTOCOL.setting(bits)
        exchange = qutip.create(2) & qutip.destroy(CUTOFF)
        return (-1j * setting.interaction.angle * (exchange + exchange.dag())).expm(), setting.theta

    return oracle.follow_records(RHO, NOISE, CUTOFF, ROUNDS, "feedback", play)


def sums_of(weights):
    weights = weights.reshape(ROUNDS, -1)
    ones_before = (BITS.cumsum(axis=1) - BITS) % weights.shape[1]
    return (weights[np.arange(ROUNDS), ones_before] * (1 - 2 * BITS)).sum(axis=1)


@pytest.mark.parametrize("shape", [(ROUNDS,), (ROUNDS, 1), (ROUNDS, 3)])
@pytest.mark.parametrize("count", [2, 40])  # a counted sum takes another way for many
def test_the_characteristic_function_of_a_plain_or_a_counted_sum(chances, shape, count):
    rng = np.random.default_rng(1)
    weights = rng.normal(size=(*shape, 2)) @ [1, 1j]
    frequencies = rng.normal(size=(count, 2)) @ [1, 1j]
    expected = np.exp(1j * np.outer(frequencies.conj(), sums_of(weights)).real) @ chances
    effects = characteristic_effects(MAPS, weights, frequencies, lambda _: None)
    np.testing.assert_allclose(effects @ to_vector(RHO), expected, atol=1e-7)


@pytest.mark.parametrize("period", [1, 3])
def test_the_values_and_the_moments_of_two_counted_sums(chances, period):
    signal, idle = np.random.default_rng(2).normal(size=(2, ROUNDS, period))
    f, g = sums_of(signal), sums_of(idle)
    packed = np.packbits(BITS.astype(np.uint8), axis=1, bitorder="little")
    np.testing.assert_allclose(counted_sum(packed, signal), f, atol=1e-12)
    found = idle_moment_effects(MAPS, signal, idle) @ to_vector(RHO)
    np.testing.assert_allclose(found, np.array([g, g * f, g * g]) @ chances, atol=1e-7)


@pytest.mark.parametrize("reset", ["unconditional", "feedback"])
def test_trotter_rounds_that_act_by_conjugation_give_every_record_its_chance(reset):
    noise = NOISE.replace(qubit_t1=20e-6, qubit_t2=15e-6, phase_offset=0.3, reset_error=0.05)
    played = {"interaction": "conditional_displacement", "reset": reset}
    protocol = qd.Heterodyne(qd.Coupling([0.5, 0.7, 0.4]), 0.3, **played)
    rho = oracle.padded(oracle.random_state(4, 2, 1), 12)
    maps = round_maps(noise.instruments(protocol.settings(), 12))
    assert isinstance(maps[1].beforehand[-1], Conjugation)

    expected = oracle.record_probabilities(protocol, rho, noise, 12)
    numbers = oracle.all_records(3).astype(int) @ [1, 2, 4]
    np.testing.assert_allclose(
        (record_effects(maps) @ to_vector(rho))[numbers], expected, atol=1e-7
    )
    states = maps[0].initial(rho)[:, None]
    for step in maps:
        states = np.hstack([step.forward(states, 0.5, sign / 2) for sign in (1, -1)])
    np.testing.assert_allclose((maps[0].identity @ states)[numbers], expected, atol=1e-7)


@pytest.mark.parametrize("columns", [16, 37])
def test_numba_multiplies_as_scipy_does(columns, monkeypatch):
    monkeypatch.setattr(products, "_PRODUCTS_TO_LOAD_NUMBA", 0)
    rng = np.random.default_rng(1)
    matrix = sparse.csr_array(rng.normal(size=(30, 50)) * (rng.random((30, 50)) < 0.1))
    given = rng.normal(size=(columns, 50)).T
    np.testing.assert_allclose(products.times(matrix, given), matrix @ given, atol=1e-14)
    with pytest.raises(ValueError, match="mismatch"):
        products.times(matrix, given[:-1])
