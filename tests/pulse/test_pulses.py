"""Pulse-level physics, against the exact gate, a direct master equation, Aer and each solver."""

import lindblad
import numpy as np
import pytest
import qiskit
from oracle import assert_frequencies, ignore_conditions, ignore_cutoff, ks_limit, random_state

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.pulse.hamiltonians import Pulse
from qubitdyne_qiskit.pulse.solvers import propagators

KINDS = ("flux", "sideband", "ecd")
PAPER = qd.Coupling.constant(np.pi / 20, 200)
FEW = qd.Coupling([0.3, 0.4, 0.3])
POOR = {
    "cavity_t1": 20e-6,
    "cavity_tphi": 60e-6,
    "thermal_photons": 0.02,
    "kerr": -8e3,
    "qubit_t1": 6e-6,
    "qubit_t2": 5e-6,
    "readout_error": (0.02, 0.06),
    "reset_error": 0.03,
}
# Small enough for a master equation in the undisplaced frame.
SMALL = {
    "flux": {},
    "sideband": {"tones": 5, "comb_time": 500e-9, "max_drive": 1e6},
    "ecd": {"chi": 1e6, "chi_prime": 3e3, "displacement_time": 100e-9, "rotation_time": 12e-9},
}
has_dynamics = qiskit.__version__.startswith("1.3")


def poor_device(kind):
    return qd.Device.preset(kind, **POOR, **SMALL[kind])


def record_probabilities(protocol, rho, device, cutoff):
    """With weights 2^k the value of J names the record."""
    weights = -(2.0 ** np.arange(protocol.rounds)) / 2 + 0j
    law = qd.distribution(protocol, rho, noise=device, cutoff=cutoff, filter=weights).real
    return np.diff(law.cdf(np.arange(2**protocol.rounds + 1) - 2**protocol.rounds / 2))


@pytest.mark.parametrize("kind", KINDS)
def test_pulses_follow_the_exact_partial_swap(kind):
    device = qd.Device.preset(kind).without_decoherence()
    for state in (qd.cat(2), qd.coherent(1.2 - 0.9j)):
        for theta in (0, np.pi / 2):
            played = qd.Homodyne(PAPER, theta, interaction=device.interaction)
            law = qd.distribution(played, state, noise=device, cutoff=16)
            exact = qd.distribution(qd.Homodyne(PAPER, theta), state, cutoff=16)
            assert qd.ks_distance(law, exact) < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_ramps_and_other_protocols_are_calibrated(kind):
    device, state = qd.Device.preset(kind).without_decoherence(), qd.coherent(0.6 + 0.8j)
    coupling = qd.Coupling(np.repeat([0.15, 0.3], [40, 40]))
    for make in (
        lambda **k: qd.Heterodyne(coupling, 0.4, **k),
        lambda **k: qd.PhotonCounting(coupling, **k),
    ):
        protocol = make(interaction=device.interaction)
        played, gates = (
            qd.distribution(protocol, state, noise=n, cutoff=12) for n in (device, None)
        )
        assert abs(played.mean() - gates.mean()) < 0.04


@ignore_cutoff
@pytest.mark.parametrize("kind", KINDS)
def test_rounds_agree_with_a_direct_master_equation(kind):
    device, rho = poor_device(kind), random_state(3, 2, seed=4)
    protocol = qd.Heterodyne(FEW, 0.7, interaction=device.interaction)
    direct = lindblad.record_probabilities(device, protocol, rho, 13 if kind == "ecd" else 7)
    solved = record_probabilities(protocol, rho, device, 10 if kind == "ecd" else 7)
    assert solved == pytest.approx(direct, abs=5e-5)
    quiet = record_probabilities(protocol, rho, device.without_decoherence(), 7)
    assert abs(quiet - direct).max() > 5e-3


@ignore_conditions
@ignore_cutoff
@pytest.mark.parametrize("backend", ["trajectory", "aer"])
@pytest.mark.parametrize("kind", KINDS)
def test_kernel_and_aer_sample_the_solved_channels(kind, backend):
    device, rho = poor_device(kind), random_state(3, 2, seed=5)
    protocol = qd.Heterodyne(FEW, 0.7, interaction=device.interaction)
    shots = 12_000 if backend == "aer" else 400_000
    record = qd.run(protocol, rho, shots, backend=backend, noise=device, cutoff=7, seed=2)
    assert_frequencies(record.bits, record_probabilities(protocol, rho, device, 7))
    assert record.noise == device


@pytest.mark.parametrize("kind", KINDS)
def test_the_outcome_dependent_rotation_must_be_compensated(kind):
    device, state = qd.Device.preset(kind).without_decoherence(), qd.coherent(1.2 - 0.9j)
    protocol = qd.Homodyne(PAPER, interaction=device.interaction)
    exact = qd.distribution(qd.Homodyne(PAPER), state, cutoff=16)

    def distance(compensation):
        changed = device.replace(compensation=compensation)
        return qd.ks_distance(qd.distribution(protocol, state, noise=changed, cutoff=16), exact)

    assert distance("none") > 0.2
    assert distance("feed_forward") < 0.02
    # The longer wait gathers more of the shift's nonlinear part, which no timing undoes.
    assert distance("timing") < distance("none") / 4


@pytest.mark.skipif(not has_dynamics, reason="qiskit-dynamics needs Qiskit 1.3")
@pytest.mark.parametrize("kind", KINDS)
def test_the_two_solvers_agree(kind):
    device = qd.Device.preset(kind)
    protocol = qd.Homodyne(PAPER, interaction=device.interaction)
    for pulse in (s for s in device.schedule(protocol)._steps if isinstance(s, Pulse)):
        first, second = (propagators(pulse, 16, solver) for solver in ("qutip", "dynamics"))
        assert abs(first.final - second.final).max() < 1e-6
        assert abs(first.during - second.during).max() < 1e-6
    backend = qd.PulseBackend(device, solver="dynamics")
    record = qd.run(protocol, qd.coherent(1 + 1j), 4000, backend=backend, cutoff=16, seed=1)
    assert record.metadata["solver"] == "dynamics"
    assert qd.compare(record).distances["samples to exact"] < ks_limit(4000)


@pytest.mark.skipif(has_dynamics, reason="qiskit-dynamics is installed")
def test_a_missing_solver_gives_the_install_command():
    with pytest.raises(ImportError, match=r"pip install '\.\[dynamics\]'.*Qiskit 1\.3"):
        qd.PulseBackend(qd.Device.preset("flux"), solver="dynamics")


@pytest.mark.parametrize("kind", KINDS)
def test_an_angle_out_of_reach_gives_the_limit(kind):
    device = qd.Device.preset(kind)
    protocol = qd.Homodyne(qd.Coupling([0.1, 1.56]), interaction=device.interaction)
    with pytest.raises(ValueError, match=f"reaches {device.max_angle:.4g}"):
        qd.run(protocol, qd.fock(0), noise=device)


def test_budget_of_a_noise_matches_closed_forms():
    protocol = qd.Homodyne(qd.Coupling.constant(0.1, 1500), 0.3)
    noise = qd.Noise(cavity_t1=1e-3, readout_error=0.01, qubit_t2=1e-4, reset_error=0.01)
    budget = qd.error_budget(protocol, qd.coherent(0.4j), noise=noise, filter="loss_matched")
    assert budget.lost_efficiency == pytest.approx(
        {
            "protocol": 0,
            "cavity loss": 1e-3 / (0.01 + 1e-3),
            "qubit dephasing": 1 - np.exp(-0.02),
            "readout": 1 - 0.98**2,
            "reset": 0,  # the matched mode holds the cavity's state, whatever the qubit brings in
        },
        rel=0.02,
        abs=4e-3,
    )
    expected = qd.preview(protocol, qd.coherent(0.4j), noise=noise).efficiency
    assert budget.efficiency == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("kind", [qd.Heterodyne, qd.PhotonCounting])
def test_budget_efficiency_of_the_other_protocols(kind):
    protocol = kind(qd.Coupling.constant(0.1, 70))
    budget = qd.error_budget(protocol, qd.coherent(0.2))
    assert budget.efficiency == pytest.approx(1 - np.cos(0.1) ** 140, abs=2e-3)


def test_leakage_is_reported_and_grows_with_a_hasty_pulse():
    device = qd.Device.preset("sideband", tones=5).without_decoherence()
    protocol = qd.Homodyne(qd.Coupling.constant(0.3, 30), interaction="sideband")
    slow, hasty = (
        qd.error_budget(protocol, qd.fock(1), noise=device.replace(rotation_time=time))
        for time in (32e-9, 5e-9)
    )
    assert 0 < slow.leakage < hasty.leakage / 10
    assert "find the transmon in f" in str(hasty)


def test_the_unbiased_filter_allows_for_reset_error():
    protocol, noise = qd.Homodyne(qd.Coupling.constant(0.1, 1200)), qd.Noise(reset_error=0.05)
    law = qd.distribution(protocol, qd.coherent(0.1), noise=noise, filter="unbiased")
    assert law.mean() == pytest.approx(0.1 * 2**0.5, rel=0.01)
