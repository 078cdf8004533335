"""An ordinary machine, on a simulator that shares no code with the package."""

import dataclasses
import warnings

import numpy as np
import pytest
from faulty_machine import LEVELS, ORDINARY, Machine, cat_ket
from oracle import SIGMAS
from samples import DATA
from scipy import stats

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.calibration.goodness import ModelTest
from qubitdyne_qiskit.analysis.calibration.runs import displaced_thermal
from qubitdyne_qiskit.analysis.measurement.effects import behind_loss
from qubitdyne_qiskit.model.operators import to_matrix, to_vector

PROTOCOL = qd.Homodyne(qd.Coupling(np.arcsin(np.arange(9, 0, -1) ** -0.5)))
PLAIN = Machine(wrong_bit=(0.01, 0.03))
READOUT = qd.Noise(readout_error=(0.01, 0.03))
ALPHA = np.exp(0.4j)
CAT = qd.cat(ALPHA)
TRUTH = {
    "readout_error": (0.01, 0.03),
    "initial_excitation": 0.02,
    "probe_photons": 0.025,
    "leakage": 0.004,
    "readout_error_per_photon": 0.002,
    "amplitude": 1,
}


def probed(machine, shots=20_000, noise=None):
    rng = np.random.default_rng(1)
    records = []
    for protocol, state in qd.calibration_probes(PROTOCOL, max_photons=1):
        bits = machine.probe_bits(protocol, state.ket(2)[1] / state.ket(2)[0], shots, rng)
        records.append(qd.Record.from_result(bits, protocol, state=state, noise=noise))
    return records


def scanned(machine, shots=10_000):
    """A cat of fidelity 0.9."""
    rng = np.random.default_rng(2)
    kets = np.array([cat_ket(ALPHA), cat_ket(ALPHA, -1)])
    records = []
    for protocol in PROTOCOL.at_angles(6):
        bits = machine.bits(protocol, kets[1 * (rng.random(shots) > 0.9)], shots, rng)
        records.append(qd.Record.from_result(bits, protocol))
    return records


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=qd.QubitdyneWarning):
        return call(*arguments, **options)


@pytest.fixture(scope="module")
def ordinary():
    return qd.calibrate(probed(dataclasses.replace(PLAIN, **ORDINARY)))


def test_a_plain_calibration_finds_every_fault_and_names_its_cure(ordinary):
    assert ordinary.doubts == () and not ordinary.unfixed
    for name, value in TRUTH.items():
        misses = abs(np.subtract(ordinary.values[name], value))
        assert np.all(misses < SIGMAS * np.array(ordinary.errors[name])), name
    assert ordinary.probe_photons == ordinary.values["probe_photons"]
    assert ordinary.errors["probe_photons"] < 0.002 > ordinary.errors["initial_excitation"]
    advice = " ".join(ordinary.advice)
    for cure in ("Herald each shot", "Wait longer between shots", "reset f", "readout's power"):
        assert cure in advice


def test_its_cat_comes_back_and_is_not_flattered(ordinary):
    records = scanned(dataclasses.replace(PLAIN, **ORDINARY))
    fit = qd.reconstruct(records, noise=ordinary, cutoff=7)
    low, high = fit.interval("fidelity", 0.95, state=CAT, resamples=40)
    assert abs(fit.fidelity(CAT) - 0.9) < 0.03
    assert low < 0.9 < high < low + 0.12
    assert 0.75 < qd.certify(records, CAT, noise=ordinary, max_photons=9).lower_bound < 0.9


def test_it_is_stored_with_its_probes(ordinary, tmp_path):
    ordinary.save(tmp_path / "detector.json")
    assert repr(qd.load(tmp_path / "detector.json")) == repr(ordinary)
    sample = qd.load(DATA / "calibration-v2.json")
    assert abs(sample.probe_photons - 0.025) < SIGMAS * sample.errors["probe_photons"]
    assert sample.noise.leakage > 0


@pytest.mark.slow
def test_an_impure_probe_does_not_pass_for_a_lossy_detector():
    records = probed(dataclasses.replace(PLAIN, stray_photons=0.05))
    fitted = ["readout_error", "cavity_t1", "coupling_error"]
    found = qd.calibrate(records, fit=[*fitted, "probe_photons"])
    assert abs(found.probe_photons - 0.05) < SIGMAS * found.errors["probe_photons"]
    misses = abs(np.subtract(found.noise.readout_error, PLAIN.wrong_bit))
    assert np.all(misses < SIGMAS * np.array(found.errors["readout_error"]))
    with pytest.warns(qd.QubitdyneWarning, match="likeliest cause is a larger probe_photons"):
        qd.calibrate(records, fit=fitted)
    told = qd.calibrate(records, fit=fitted, known={"probe_photons": (0.05, 0)})
    assert (told.probe_photons, told.doubts) == (0.05, ())


def test_what_the_records_know_is_kept():
    stated = qd.Noise(round_time=2e-6, excited_time=7e-7, qubit_t1=1e-3, qubit_time=1e-7)
    found = qd.calibrate(probed(PLAIN, 500, stated), fit=["readout_error"])
    measured = stated.replace(displacement_error=found.amplitude - 1)
    assert found.noise.replace(readout_error=0) == measured


def test_a_displaced_thermal_state_has_its_moments():
    rho = displaced_thermal(0.7 - 0.4j, 0.3, 40)
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    assert np.trace(rho) == pytest.approx(1)
    assert np.trace(a @ rho) == pytest.approx(0.7 - 0.4j)
    assert np.trace(a.T @ a @ rho) == pytest.approx(0.65 + 0.3)
    assert np.trace(rho @ rho) == pytest.approx(1 / 1.6)


# What the model still misses


def test_the_misfit_is_the_least_that_the_probes_allow_and_does_not_shrink_with_shots():
    def misfit(size, shots):
        chi_squared = 400 + shots * size**2
        return ModelTest(stats.chi2.sf(chi_squared, 400), chi_squared, 400, None, "").misfit(shots)

    assert misfit(0, 10**5) == 0
    assert stats.ncx2.sf(650, 400, 1e5 * misfit(0.05, 10**5) ** 2) == pytest.approx(0.05, abs=1e-3)
    assert misfit(0.05, 10**5) < misfit(0.05, 10**7) == pytest.approx(0.05, rel=0.02)


@pytest.mark.slow
def test_a_fault_that_no_noise_has_is_covered_and_said(tmp_path):
    machine = dataclasses.replace(PLAIN, wandering_frequency=25e3)
    with pytest.warns(qd.QubitdyneWarning, match="Intervals and bounds allow for that"):
        found = qd.calibrate(probed(machine), noise=READOUT, fit=["cavity_tphi", "readout_error"])
    assert 0.01 < found.misfit < 0.1
    records = scanned(machine)
    fit = quietly(qd.reconstruct, records, noise=found, cutoff=7)
    interval = fit.interval("fidelity", 0.95, state=CAT, resamples=40)
    spread = np.std([np.vdot(CAT.density_matrix(7), rho).real for rho in fit.bootstrap(40)], ddof=1)
    allowance = found.misfit * np.sqrt(60_000) * spread
    assert interval.low < 0.9 < interval.high
    assert allowance < interval.statistical.low - interval.low < allowance + 0.02
    assert "misfit" in fit.summary(resamples=0)
    fit.save(tmp_path / "fit.npz")
    again = qd.load(tmp_path / "fit.npz").interval("fidelity", 0.95, state=CAT, resamples=40)
    assert again.low == pytest.approx(interval.low, abs=1e-3)

    bound = quietly(qd.certify, records, CAT, noise=found, max_photons=9)
    assert 0.5 < bound.lower_bound < 0.9 and not bound.withheld
    assert bound.calibration_cost > found.misfit * bound.standard_error * np.sqrt(bound.shots)


def test_too_large_a_misfit_gives_no_bound():
    machine = dataclasses.replace(PLAIN, wrong_bit_by_the_end=0.08)
    with pytest.warns(qd.QubitdyneWarning, match="too much for any bound"):
        found = qd.calibrate(probed(machine, 4000), fit=["readout_error"])
    bound = quietly(qd.certify, scanned(machine, 500), CAT, noise=found, max_photons=9)
    assert bound.withheld and bound.lower_bound == 0
    assert "too large to allow for" in bound.doubts[-1]


# Drift


def test_a_gain_undoes_a_loss():
    effect = to_vector(np.outer(cat_ket(0.5 + 1j, 1j), cat_ket(0.5 + 1j, 1j).conj()))[None]
    np.testing.assert_allclose(behind_loss(behind_loss(effect, 0.9), 1 / 0.9), effect, atol=1e-9)
    number = to_vector(np.diag(np.arange(float(LEVELS))))[None]
    np.testing.assert_allclose(to_matrix(behind_loss(number, 1.04))[0], 1.04 * to_matrix(number)[0])


@pytest.mark.slow
def test_a_readout_that_has_improved_is_covered_by_the_drift():
    records = scanned(Machine(wrong_bit=(0.0, 0.02)), 30_000)  # one point better than READOUT
    fit = quietly(qd.reconstruct, records, noise=READOUT, cutoff=7)
    options = {"state": CAT, "resamples": 40}
    assert fit.interval("fidelity", 0.95, **options).low > 0.9
    assert fit.interval("fidelity", 0.95, drift=0.04, **options).low < 0.9

    options = {"noise": READOUT, "max_photons": 9}
    blind, allowed = (quietly(qd.certify, records, CAT, drift=d, **options) for d in (0, 0.04))
    # A witness that is told of the drift is chosen to withstand it.
    assert blind.drift_cost < blind.lower_bound - allowed.lower_bound < 4 * blind.drift_cost
    assert 0.75 < allowed.lower_bound < 0.9
    assert "a drift of 4 %" in repr(allowed) and "1 % more would cost" in repr(blind)


@pytest.mark.parametrize("cavities", [1, 2])
@pytest.mark.slow
def test_one_per_cent_of_drift_costs_a_photon_one_per_cent(cavities):
    protocol = qd.Heterodyne(qd.Coupling.ramp(0.3, 0.07, 12))
    state = qd.as_state(np.diag([0.2, 0.8]))
    target = qd.fock(1)
    if cavities == 2:
        protocol, state, target = (
            qd.Joint([protocol] * 2),
            [state, qd.fock(0)],
            [target, qd.fock(0)],
        )
    record = quietly(qd.run, protocol, state, 60_000, seed=1)
    plain, allowed = (qd.certify(record, target, max_photons=1, drift=d) for d in (0, 0.05))
    assert plain.drift_cost == pytest.approx(0.009, abs=0.002)
    assert plain.lower_bound - allowed.lower_bound == pytest.approx(0.045, abs=0.01)
    fit = quietly(qd.reconstruct, record, cutoff=2)
    narrow, wide = (fit.interval("fidelity", state=target, resamples=8, drift=d) for d in (0, 0.05))
    assert narrow.low - wide.low == pytest.approx(0.05 * fit.fidelity(target), rel=0.01)
    moved = fit.summary(target).split("1 % more efficiency would move the fidelity by ")[1]
    assert float(moved[:7]) == pytest.approx(-0.01 * fit.fidelity(target), abs=2e-4)
    with pytest.raises(ValueError, match=r"for 1 % write 0\.01"):
        qd.certify(record, target, drift=1)
