"""`aim`, and the analysis of its records, on a simulator that shares no code with the package."""

import dataclasses

import numpy as np
import pytest
from aimed_machine import AimedMachine, drawn_bits, hardest_impostor, share_too_high
from faulty_machine import Machine
from oracle import FALSE_ALARM, SIGMAS
from scipy import stats
from uncertain_noise import UncertainReadout

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.aiming import aim as aiming
from qubitdyne_qiskit.analysis.aiming import search
from qubitdyne_qiskit.analysis.certification.one_cavity import projector
from qubitdyne_qiskit.analysis.certification.premises import risk_of
from qubitdyne_qiskit.analysis.certification.scores import CarriedWitness, Claim, best_scores
from qubitdyne_qiskit.analysis.measurement.model import Measurement
from qubitdyne_qiskit.model.operators import to_vector

TARGET = qd.as_state([0.6, 0.48j, -0.64])
NOISE = qd.Noise(cavity_t1=300e-6, readout_error=0.05, kerr=-2e4, excited_rotation=0.3)
MACHINE = Machine(lifetime=300e-6, wrong_bit=(0.05, 0.05), kerr=-2e4, turn_in_e=0.3)
FIDELITY, LEVELS, RUNS = 0.9, 12, 1000
MOST_WRONG = stats.binom.isf(FALSE_ALARM, RUNS, 0.05) / RUNS


@pytest.fixture(scope="module")
def design():
    return qd.aim(TARGET, noise=NOISE, rounds=3, fidelity=FIDELITY, reset="feedback", max_angle=1.4)


def chances_of(design, rho, machine=MACHINE):
    return [AimedMachine(machine, each, len(rho) + 24).chances(rho) for each in design]


def records_of(design, shots, rho=None, noise=NOISE):
    rng = np.random.default_rng(1)
    chances = chances_of(design, TARGET.density_matrix() if rho is None else rho)
    triples = zip(design, chances, np.broadcast_to(shots, len(design)), strict=True)
    return [qd.Record.from_result(drawn_bits(c, n, rng), p, noise=noise) for p, c, n in triples]


def witness_of(records, noise=None, levels=LEVELS, drift=0.0):
    measurement = Measurement.of_one_cavity(records, noise)
    protocols = [each.protocol for each in records]
    risk = risk_of(measurement, 0.95, drift)
    return CarriedWitness(measurement, protocols, projector(TARGET, levels), risk)


def impostor_passes(design, witness, machine, shots, looks, levels=LEVELS):
    operators = [AimedMachine(machine, each, levels + 24).mean_score() for each in design]
    rho = hardest_impostor(np.average(operators, 0, shots), TARGET.ket(levels), FIDELITY)
    chances = chances_of(design, rho, machine)
    return share_too_high(witness, chances, FIDELITY, shots, looks, RUNS, np.random.default_rng(2))


def test_the_best_scores_of_a_projective_test_are_the_closed_form():
    ket = np.array([0.6, 0.8j])
    passing = np.outer(ket, ket.conj())
    found = best_scores(to_vector(np.array([passing, np.eye(2) - passing])), Claim(passing, 0.9))
    # No score is 0, which costs the growth the 1e-3 of unforeseen failures.
    assert -np.log(0.9) - 1.5e-3 < found.growth <= -np.log(0.9)


def test_the_predicted_shots_pass_half_the_time(design):
    assert max(max(each.angles) for each in design) <= 1.4
    shots = [round(design.shots / 2)] * 2
    witness = witness_of(records_of(design, shots), levels=37)
    chances = chances_of(design, TARGET.density_matrix())
    passed = share_too_high(witness, chances, FIDELITY, shots, 1, RUNS, np.random.default_rng(3))
    # The prediction is itself from 1000 runs, and is rounded up by as much as 3 %.
    assert abs(passed - 0.5) < SIGMAS * np.sqrt(2 * 0.25 / RUNS) + 0.02
    assert 2 * qd.shots_to_certify(design, TARGET, FIDELITY, noise=NOISE) > design.shots

    plain = qd.Homodyne(qd.Coupling([0.62, 0.79, 1.4]), reset="feedback").at_angles(5)
    options = {"noise": NOISE, "chance": 0.5, "max_photons": 4}
    assert 5 * qd.shots_to_certify(plain, TARGET, FIDELITY, **options) > 3 * design.shots


def test_certify_sets_no_shots_aside_and_says_when_one_may_stop(design):
    records = records_of(design, 4000)
    options = {"max_photons": LEVELS - 1}
    found = qd.certify(records, TARGET, **options)
    witness = witness_of(records)
    assert found.lower_bound == witness.bound(witness.outcomes.counts).lower > FIDELITY
    assert (found.shots, found.shots_set_aside, found.may_stop) == (8000, 0, True)
    assert "You may stop" in str(found) and not found.doubts

    unequal = qd.certify([records[0], records[1][:3000]], TARGET, **options)
    assert not unequal.may_stop and "You may stop" not in str(unequal)
    assert not qd.certify(records, TARGET, expected=TARGET, **options).may_stop
    other = qd.certify(records, [0.6, 0.8j], **options)
    assert other.shots_set_aside and other.lower_bound < 0.744**2 and not other.may_stop
    with pytest.warns(qd.QubitdyneWarning, match="only 1 of the design's 2"):
        qd.certify(records[0], TARGET, **options)


def test_impostors_with_extra_photons_seldom_pass_however_often_one_looks(design):
    witness = witness_of(records_of(design, 20), levels=37)
    assert 0.005 < impostor_passes(design, witness, MACHINE, [20, 20], 200, 37) < MOST_WRONG


def test_impostors_seldom_pass_with_unequal_shots(design):
    shots = [20_000, 1000]
    witness = witness_of(records_of(design, shots))
    assert impostor_passes(design, witness, MACHINE, shots, 1) < MOST_WRONG


@pytest.mark.slow
@pytest.mark.parametrize("allowance", ["the true noise", "a calibration's error", "drift"])
def test_a_better_readout_flatters_impostors_unless_it_is_allowed_for(design, allowance):
    better = dataclasses.replace(MACHINE, wrong_bit=(0.035, 0.035))
    shots = [10_000, 10_000]
    records = records_of(design, shots)
    assert impostor_passes(design, witness_of(records), better, shots, 1) > 0.5
    options = {
        "the true noise": {"noise": NOISE.replace(readout_error=0.035)},
        "a calibration's error": {"noise": UncertainReadout(NOISE)},  # 1.5 of its errors
        "drift": {"drift": 0.06},
    }
    witness = witness_of(records, **options[allowance])
    assert impostor_passes(design, witness, better, shots, 1) < MOST_WRONG


def test_a_failed_search_gives_plain_homodyne(monkeypatch):
    def idle(self, seed, effort, advance):
        controls = [np.random.default_rng(seed).uniform(0, 1e-3, (5, 4, 1))] * self.rounds
        return search.Candidate(controls, None)

    monkeypatch.setattr(search.Search, "best", idle)
    monkeypatch.setattr(aiming, "assumed_levels", lambda *_: 4)
    with pytest.warns(qd.QubitdyneWarning, match="see with forecast"):
        design = qd.aim([0.8, 0.6j], rounds=2, feedback=False, fidelity=0.8)
    assert {each.tilts for each in design} == {(np.pi / 2,) * 2}
    assert not np.any([each.displacements for each in design])


def test_a_design_is_repeatable_and_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(aiming, "assumed_levels", lambda *_: 6)
    options = {"rounds": 1, "max_angle": 1.6, "fidelity": 0.8}
    first = qd.aim(qd.fock(1), **options)
    monkeypatch.setenv("QUBITDYNE_CACHE", str(tmp_path))
    assert qd.aim(qd.fock(1), **options) == first
    monkeypatch.delattr(search.Search, "best")
    assert qd.aim(qd.fock(1), **options) == first


def test_reconstruct_says_when_the_design_cannot_tell_states_apart(design):
    with pytest.warns(qd.QubitdyneWarning, match="cannot tell all states"):
        aimed = qd.reconstruct(records_of(design, 5000))
    assert aimed.fidelity(TARGET) > 0.95 and aimed.cutoff < 10
    assert qd.plot.fit(aimed).axes[-1].get_xlabel() == "string of bits"
    plain = qd.Homodyne(qd.Coupling.ramp(0.4, 0.1, 8)).at_angles(5)
    more = qd.run(plain, TARGET, 2000, noise=NOISE, seed=1)
    both = qd.reconstruct([*aimed.records, *more])
    assert both.fidelity(TARGET) > 0.98 and not both.doubts
    with pytest.raises(ValueError, match="exact"):
        qd.reconstruct(aimed.records, detector="ideal")


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (qd.thermal(0.5), {}, "must be pure"),
        (qd.coherent(4), {}, "24 at most"),
        (qd.fock(1), {"rounds": 11}, "rounds must be"),
        (qd.coherent(2.5), {"rounds": 9}, "at most 8"),
        (qd.fock(1), {"fidelity": 95}, "fidelity must be"),
        (qd.fock(1), {"feedback": "no"}, "True or False"),
        (qd.fock(1), {"max_angle": 0}, "max_angle"),
        (qd.fock(1), {"noise": qd.Device.preset("flux"), "interaction": "sideband"}, "plays"),
    ],
)
def test_bad_requests_are_refused_before_the_search(target, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qd.aim(target, **options)


@pytest.mark.slow
def test_the_cat_is_certified_in_a_tenth_of_the_shots_of_parity():
    cat = qd.cat(2j)
    design = qd.aim(cat, noise=qd.Noise(cavity_t1=500e-6, readout_error=0.005))
    machine = Machine(lifetime=500e-6, wrong_bit=(0.005, 0.005))
    chances = chances_of(design, cat.density_matrix(18), machine)
    growth = np.mean([c @ each.log_scores for c, each in zip(chances, design, strict=True)])
    assert design.shots <= 470 and np.log(20) / growth < 470
