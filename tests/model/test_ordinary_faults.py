"""A warm qubit, leakage and a readout that feels the photons, in the instruments and their maps."""

import numpy as np
import pytest
from oracle import FAULTS, all_records, padded, random_state, record_probabilities

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.model.operators import to_vector
from qubitdyne_qiskit.model.record_sums import average_evolution, mean_outcomes, record_effects
from qubitdyne_qiskit.model.round_maps import round_maps

CUTOFF = 7
RHO = padded(random_state(3, 2, seed=4), CUTOFF)
COUPLING = qd.Coupling([0.5, 0.9, 0.4, 0.7])


def by_maps(protocol, noise, rho, like=None):
    room = like.instruments(protocol.settings(), len(rho)) if like else ()
    maps = round_maps(noise.instruments(protocol.settings(), len(rho)), room)
    return record_effects(maps) @ to_vector(rho)


@pytest.mark.parametrize("reset", ["unconditional", "feedback"])
@pytest.mark.parametrize("fault", FAULTS)
def test_every_way_through_the_rounds_agrees_with_the_oracle(fault, reset):
    noise = FAULTS[fault]
    protocol = qd.Heterodyne(COUPLING, 0.6, reset=reset)
    expected = record_probabilities(protocol, RHO, noise, CUTOFF)
    assert abs(expected - by_maps(protocol, qd.Noise(), RHO)).max() > 1e-3

    tree = protocol.histories(noise, CUTOFF)
    backwards = np.einsum("rmn,nm->r", tree.effects(), RHO).real
    by_maps_of_3 = by_maps(protocol, noise, RHO, like=qd.Noise(leakage=0.1))
    for found in (by_maps(protocol, noise, RHO), by_maps_of_3, tree.probabilities(RHO), backwards):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    means = mean_outcomes(noise.instruments(protocol.settings(), CUTOFF), RHO)
    np.testing.assert_allclose(means, expected @ (1 - 2 * all_records(4)), atol=1e-10)


@pytest.mark.parametrize("reset", ["unconditional", "feedback"])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_average_evolution_is_that_of_all_histories(fault, reset):
    protocol = qd.Homodyne(COUPLING, 0.6, reset=reset)
    histories = protocol.histories(FAULTS[fault], CUTOFF).states(RHO)
    averages = average_evolution(protocol.settings(), RHO, FAULTS[fault])
    for states, (_, populations) in zip(histories, averages, strict=True):
        expected = sum(part.sum(axis=0) for part in states.values()).diagonal().real
        np.testing.assert_allclose(populations, expected, atol=1e-10)


def test_a_run_of_ones_after_a_leak_has_a_geometric_length():
    # A full swap takes the photon. Later rounds do not swap, and the e that f decays to reads 1.
    protocol = qd.PhotonCounting(qd.Coupling([np.pi / 2, 0, 0, 0, 0, 0]))
    leak, stays = 0.3, np.exp(-1 / 2.5)
    noise = qd.Noise(leakage=leak, leakage_time=2.5e-6)
    chances = by_maps(protocol, noise, qd.fock(1).density_matrix(3))
    # That e can leak again, so a 1 that follows a leak is followed by another with this chance:
    in_f, in_e, at_least = leak * stays, leak * (1 - stays), [1.0]
    for _ in range(5):
        at_least.append(in_f + in_e)
        in_f, in_e = (in_f + leak * in_e) * stays, (in_f + leak * in_e) * (1 - stays)
    runs = 2 ** np.arange(1, 7) - 1
    np.testing.assert_allclose(chances[runs], -np.diff([*at_least, 0]), atol=1e-12)


def test_the_photons_never_take_the_readout_error_above_a_half():
    idle = qd.PhotonCounting(qd.Coupling([0.0]))
    for error, photons, wrong in [(0.02, 3, 0.32), (0.02, 6, 0.5), ("60%", 6, 0.6)]:
        noise = qd.Noise(readout_error=error, readout_error_per_photon=0.1)
        assert by_maps(idle, noise, qd.fock(photons).density_matrix(8))[1] == pytest.approx(wrong)


def test_only_leakage_needs_blocks_for_the_ancilla_and_they_stay_diagonal():
    settings = qd.Homodyne(COUPLING, 0.6).settings()
    warm = qd.Noise(initial_excitation=0.1, reset_error=0.1, readout_error_per_photon=0.01)
    assert round_maps(warm.instruments(settings, CUTOFF))[0].size == CUTOFF**2

    leaky = warm.replace(leakage=0.1, leakage_time=3e-6, cavity_t1=20e-6)
    maps = round_maps(leaky.instruments(settings, CUTOFF))
    state = maps[0].initial(RHO)
    for step in maps:
        state = step.forward(state, 1.0, 0.5)
    assert state.shape == (CUTOFF**2 + 2 * CUTOFF,)
    assert state[CUTOFF**2 :].reshape(2, CUTOFF).sum(axis=1).min() > 0
