"""What a swap through f does, in a `Noise` and on the pulses that it stands for."""

import numpy as np
import pytest
from oracle import all_records, assert_frequencies, ignore_conditions, ignore_cutoff, random_state

import qubitdyne_qiskit as qd

pytestmark = [ignore_conditions, ignore_cutoff]

FAULTS = qd.Noise(
    sideband_decay=0.2,
    sideband_dephasing=0.04,
    sideband_loss=0.6,
    shelving=0.8,
    shelved_rotation=0.9,
    shelved_kerr=-0.4,
)


def chances(protocol, rho, model):
    instruments = model.instruments(protocol.settings(), len(rho))
    found = []
    for bits in all_records(len(instruments)):
        states = instruments[0].initial(rho)
        for instrument, bit in zip(instruments, bits, strict=True):
            states = instrument.apply(states, bit)
        found.append(np.trace(sum(states.values())).real)
    return np.array(found)


def counting(angles, reset="feedback"):
    return qd.PhotonCounting(qd.Coupling(angles), interaction="sideband", reset=reset)


def test_the_jumps_have_their_stated_rates():
    swapped = np.sin(0.5 * np.sqrt(2)) ** 2
    jumped = 0.2 * swapped + 2 * 0.04
    _, one = chances(counting([0.5]), np.diag([0, 0, 1.0, 0]), FAULTS)
    assert one == pytest.approx(jumped + (1 - jumped) * swapped)
    plain = qd.PhotonCounting(qd.Coupling([0.5]))
    assert chances(plain, np.diag([0, 0, 1.0, 0]), FAULTS)[1] == pytest.approx(swapped)


@pytest.mark.parametrize("reset", ["unconditional", "feedback"])
def test_a_warm_qubit_is_shelved_as_the_pulses_shelve_it(reset):
    device = qd.Device.preset("sideband").without_decoherence().replace(initial_excitation=0.4)
    protocol, vacuum = counting([0.5] * 3, reset), np.diag([1.0, 0, 0, 0, 0])
    pulses = chances(protocol, vacuum, device)
    warm = qd.Noise(initial_excitation=0.4)
    assert chances(protocol, vacuum, warm.replace(shelving=1)) == pytest.approx(pulses, abs=0.005)
    assert abs(chances(protocol, vacuum, warm) - pulses).max() > 0.05


def test_a_shelved_round_gives_each_photon_number_its_phase():
    noise = qd.Noise(initial_excitation=0.5, shelving=1, shelved_rotation=0.9, shelved_kerr=-0.4)
    (instrument,) = noise.instruments(counting([0.5], "unconditional").settings(), 4)
    rho = instrument.apply({1: np.full((4, 4), 0.25)})[0]
    assert np.angle(rho.diagonal(-1)) == pytest.approx([-0.9, -0.5, -0.1])


def test_a_photon_that_is_lost_during_the_comb_costs_the_signal_as_it_does_in_the_pulses():
    protocol = qd.Homodyne(qd.Coupling([0.3]), 0.4, interaction="sideband")
    rho = qd.coherent(1.2 + 0.9j).density_matrix(12)
    perfect = qd.Device.preset("sideband").without_decoherence()
    lossy = perfect.replace(cavity_t1=50e-6)
    nearest = lossy.nearest_noise(protocol)
    share = nearest.qubit_time / nearest.round_time

    def signal(model):
        return chances(protocol, rho, model) @ [1, -1]

    in_pulses = 1 - signal(lossy) / signal(perfect)
    assert signal(nearest) == pytest.approx(signal(qd.Noise()))
    in_model = 1 - signal(nearest.replace(sideband_loss=share)) / signal(qd.Noise())
    assert in_model == pytest.approx(in_pulses, rel=0.25)


def test_the_loss_is_moved_into_the_comb_and_is_no_more_in_all():
    noise = qd.Noise(cavity_t1=1e-4, thermal_photons=0.2, sideband_loss=0.6)
    (instrument,) = noise.instruments(counting([0.0]).settings(), 8)
    after = instrument.apply({0: np.diag(np.eye(8)[3])})[0]
    assert after.diagonal().real @ np.arange(8) == pytest.approx(
        0.2 + 2.8 * np.exp(-0.01), abs=1e-4
    )


@pytest.mark.parametrize("reset", ["unconditional", "feedback"])
def test_trajectories_agree_with_the_instruments(reset):
    noise = FAULTS.replace(
        initial_excitation=0.2, readout_error=0.1, leakage=0.2, leakage_time=2e-6, cavity_t1=2e-5
    )
    coupling = qd.Coupling([0.5, 0.9, 0.4, 0.7])
    protocol = qd.Heterodyne(coupling, 0.6, interaction="sideband", reset=reset)
    rho = random_state(3, 2, seed=4)
    record = qd.run(protocol, rho, 100_000, noise=noise, cutoff=7, seed=1)
    expected = chances(protocol, np.pad(rho, (0, 7 - len(rho))), noise)
    assert expected.sum() == pytest.approx(1)
    assert_frequencies(record.bits, expected)


def test_what_cannot_simulate_them_says_so():
    with pytest.raises(ValueError, match="Aer cannot simulate a sideband's faults"):
        qd.run(counting([0.5]), qd.fock(1), 10, noise=FAULTS, backend="aer")
    with pytest.raises(ValueError, match="other kinds of round"):
        FAULTS.instruments(
            counting([0.5]).settings() + counting([0.5], "unconditional").settings(), 4
        )
    pair = qd.Joint([counting([0.5])] * 2)
    with pytest.raises(ValueError, match="only for one cavity"):
        qd.run(pair, [qd.fock(1)] * 2, 10, noise=FAULTS)


@pytest.mark.slow
def test_a_calibration_finds_them_in_the_pulses_unasked():
    device = qd.Device.preset("sideband")
    protocol = qd.Homodyne(qd.Coupling.constant(0.5, 12), interaction="sideband", reset="feedback")
    probes = qd.run(qd.calibration_probes(protocol, 2), shots=10_000, noise=device, seed=1)
    found = qd.calibrate(probes, amplitude_error=0.01)
    assert found.noise.shelving > 0.85 and found.misfit < 0.02
    assert found.noise.sideband_decay > 3 * found.errors["sideband_decay"]
