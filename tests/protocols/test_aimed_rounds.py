"""Rounds with a tilt and a displacement, the aimed protocol, and the file of a design."""

import json
from dataclasses import replace

import numpy as np
import oracle
import pytest
import qutip
from oracle import random_aimed
from samples import DATA

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.protocols.aimed import AimedDesign
from qubitdyne_qiskit.protocols.interface import choose_cutoff

RHO = oracle.random_state(3, 2, seed=5)
MISCALIBRATED = oracle.FAULTS["all"].replace(
    displacement_error=0.1, rotation_error=-0.07, phase_offset=0.2, coupling_error=0.05, kerr=0
)


def test_a_rounds_kraus_operators_are_the_closed_form():
    cutoff, angle, tilt, theta, beta = 12, 0.9, 1.1, 0.3, 0.4 - 0.2j
    setting = qd.Round(qd.PartialSwap(angle), theta, tilt=tilt, displacement=beta)
    [instrument] = qd.Noise().instruments([setting], cutoff)
    roots = np.sqrt(np.arange(cutoff))
    c = np.diag(np.cos(angle * roots))
    s = np.exp(-1j * theta) * np.diag(np.sin(angle * roots[1:]), 1)
    cos, sin = np.cos(tilt / 2), np.sin(tilt / 2)
    rho = oracle.padded(RHO, cutoff)
    for bit, operator in enumerate([cos * c + sin * s, sin * c - cos * s]):
        kraus = operator @ qutip.displace(cutoff, beta).full()
        assert np.allclose(instrument.apply({0: rho}, bit)[0], kraus @ rho @ kraus.conj().T)


@pytest.mark.parametrize(
    ("feedback", "fields"),
    [
        (False, {}),
        (True, {"reset": "feedback"}),
        (True, {"interaction": "conditional_displacement"}),
    ],
)
def test_records_have_qutips_probabilities(feedback, fields):
    protocol = random_aimed(3, feedback, seed=1, **fields)
    expected = oracle.aimed_probabilities(protocol, RHO, MISCALIBRATED, 9)
    tree = protocol.histories(MISCALIBRATED, 9)
    rho = oracle.padded(RHO, 9)
    assert np.allclose(tree.probabilities(rho), expected, atol=1e-7)
    assert np.allclose(np.einsum("bmn,nm->b", tree.effects(), rho), expected, atol=1e-7)


@pytest.mark.parametrize("feedback", [False, True])
def test_the_cutoff_makes_room_for_the_displacements(feedback):
    protocol = random_aimed(4, feedback, seed=2, size=1.0)
    state = qd.fock(1)
    cutoff = choose_cutoff([protocol], state, qd.Noise(), None)
    chosen, ample = (
        protocol.histories(qd.Noise(), levels).probabilities(state.density_matrix(levels))
        for levels in (cutoff, 70)
    )
    assert abs(chosen - ample).sum() < 1e-4
    with pytest.raises(ValueError, match="as the run adds photons"):
        choose_cutoff([protocol], state, qd.Noise(), 3)


def test_a_shots_value_is_its_strings_log_score():
    protocol = random_aimed(3, True, seed=3)
    bits = np.array([[1, 0, 0], [0, 1, 1]], np.uint8)
    assert protocol.values(bits).tolist() == [protocol.log_scores[1], protocol.log_scores[6]]
    assert protocol.setting([0, 1]).displacement == protocol.displacements[5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"theta": None, "tilt": 0.3}, "tilt needs a theta"),
        ({"tilt": 90}, "tilt must be between"),
        ({"tilt": np.nan}, "tilt must be finite"),
        ({"displacement": "1"}, "displacement must be a number"),
        ({"displacement": 1e3j}, "displacement must be at most"),
    ],
)
def test_a_round_refuses_what_it_cannot_mean(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qd.Round(qd.PartialSwap(0.1), **{"theta": 0.0} | arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tilts": (0.1, 0.2)}, "must all have 2 entries, or with feedback 3"),
        ({"log_scores": (0.0,) * 3}, "2\\^rounds entries"),
        ({"target": (1, 1)}, "norm 1"),
        ({"member": 1}, "member must be between"),
    ],
)
def test_an_aimed_protocol_checks_its_tables(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(random_aimed(2, True, seed=1), **changes)


def sample_design():
    protocols = [random_aimed(2, feedback, seed=7, reset="feedback") for feedback in (True, False)]
    return AimedDesign(protocols, shots=412.5, noise="Noise()", doubts=["a doubt"])


def test_a_design_opens_as_it_was_saved(tmp_path):
    design = sample_design()
    design.save(tmp_path / "design.json")
    for path in (tmp_path / "design.json", DATA / "aim-v1.json"):
        with pytest.warns(qd.QubitdyneWarning, match="is in doubt: a doubt"):
            opened = qd.load(path)
        assert opened == design and vars(opened) == vars(design)
    assert [(each.member, each.members) for each in design] == [(0, 2), (1, 2)]
    assert design[0].design == design[1].design != AimedDesign(design[:1])[0].design


def test_a_changed_design_is_neither_saved_nor_opened(tmp_path):
    design = sample_design()
    design.pop()
    with pytest.raises(ValueError, match="only a whole design"):
        design.save(tmp_path / "design.json")

    content = json.loads((DATA / "aim-v1.json").read_text())
    content["protocols"][1]["tilts"][0] += 0.1
    (tmp_path / "edited.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"damaged aimed design .*not those that were saved"):
        qd.load(tmp_path / "edited.json")


def test_the_exact_distribution_is_of_the_scores_and_has_no_ideal():
    protocol = random_aimed(3, True, seed=1)
    noise = qd.Noise(readout_error=0.1, displacement_error=0.2)
    exact = qd.distribution(protocol, RHO, noise=noise)
    mean = oracle.aimed_probabilities(protocol, RHO, noise, 20) @ protocol.log_scores
    assert exact.mean() == pytest.approx(mean, abs=1e-4)
    assert f"mean log score is {mean:.3g}," in repr(qd.preview(protocol, RHO, noise=noise))

    compared = qd.compare(qd.run(protocol, RHO, 2000, noise=noise, seed=1))
    assert compared.distances.keys() == {"samples to exact"}
    assert compared.distances["samples to exact"] < oracle.ks_limit(2000)
    assert qd.plot.histogram(compared).get_xlabel() == "log score"
    with pytest.raises(ValueError, match="no ideal detector has"):
        exact.ks_to_ideal()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda p: qd.ideal_distribution(p, RHO), "no ideal detector has"),
        (lambda p: qd.error_budget(p, RHO), "has no error budget"),
        (lambda p: qd.build_filter(p), "has no filter"),
        (lambda p: qd.distribution(p, RHO, vacuum_variance=1), "gives a score"),
        (lambda p: qd.Joint([p, p]), "for one cavity only"),
        (lambda p: p.at_angles(3), "no other angles"),
        (
            lambda p: qd.calibrate_efficiency(qd.run(p, qd.coherent(1), 9), 1),
            "no efficiency",
        ),
        (lambda p: qd.calibrate(qd.run(p, qd.fock(0), 9)), "these rounds displace the cavity"),
    ],
)
def test_what_has_no_meaning_for_it_is_refused(use, message):
    with pytest.raises(ValueError, match=message):
        use(random_aimed(2, False, seed=1))


def test_probes_are_displaced_with_the_error_and_noted_without_it():
    design = sample_design()
    counted = [p for p in qd.calibration_probes(design, 1) if p.protocol.kind == "photon_counting"]
    assert counted[0].protocol.reset == design[0].reset
    protocol = qd.PhotonCounting(qd.Coupling.constant(0.6, 40))
    probes = [probe._replace(protocol=protocol) for probe in counted]
    record = qd.run(probes, shots=5000, noise=qd.Noise(displacement_error=0.2), seed=1)[-1]
    assert record.state.mean_photons == pytest.approx(1)
    oracle.assert_moments(record.values, 1.2**2, 1.2**2)
