"""The manual's ladder on a machine with each of a first day's faults, and with none.

The bits come from trajectories that share no code with the package.
"""

import dataclasses
import re
import warnings

import laboratories as lab
import numpy as np
import pytest
from controller_outputs import Opx, reloaded_qua
from faulty_machine import FAULTY, coherent_ket

import qubitdyne_qiskit as qd

pytest.importorskip("qm")
COUPLING = qd.Coupling.ramp(0.3, 0.03, 10)
HOMODYNE = qd.Homodyne(COUPLING, reset="feedback")
COHERENT = [
    (qd.Heterodyne(COUPLING, reset="feedback"), qd.coherent(alpha)) for alpha in (1, 0.6 + 0.8j)
]
PROBES = qd.calibration_probes(HOMODYNE, max_photons=2)
VACUUM = [probe for probe in PROBES if probe[1].mean_photons == 0][1::-1]  # counting, and homodyne
TURN_AFTER_ONE = -2 * np.pi * lab.CHI * 1032e-9
# It has the usual small faults, and cables that add a large phase.
SOUND = dataclasses.replace(
    FAULTY,
    round_time=1096e-9,
    turn_in_e=TURN_AFTER_ONE + 0.03,
    theta_lowered_after_one=TURN_AFTER_ONE,
    cable_phase=0.3,
)
NAMES = ("a wrong sign", "gap in the timing", "a wrong threshold")


def written(folder, pairs, shots, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qd.QubitdyneWarning)  # ten rounds leave photons behind
        qd.to_qua(pairs, lab.OPERATIONS, shots, **lab.qua_laboratory(), **options).save(folder)


def ingested(folder, streams):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        records = qd.ingest(folder, streams)
    said = [str(each.message) for each in caught]
    assert all(each in records[0].doubts for each in said)
    return records, " | ".join(said)


def measured(folder, pairs, machine, shots=2000, mirrored=False):
    """`mirrored` gives the cavity's line the other sign of phase."""
    written(folder, pairs, shots)
    random = np.random.default_rng(3)
    bits = []
    for protocol, state in pairs:
        ket = state.density_matrix(3)[:, 0]
        alpha = ket[1] / ket[0]
        bits.append(
            machine.bits(protocol, coherent_ket(alpha.conj() if mirrored else alpha), shots, random)
        )
    return ingested(folder, {"bits": np.hstack(bits)})


def named(text):
    return [name for name in NAMES if name in text]


@pytest.mark.parametrize("pairs", [VACUUM, COHERENT, [*COHERENT, *PROBES]])
@pytest.mark.parametrize("cable_phase", [-1.5, 3.0])
def test_a_sound_machine_is_accused_of_none(tmp_path, pairs, cable_phase):
    _, said = measured(tmp_path, pairs, dataclasses.replace(SOUND, cable_phase=cable_phase))
    assert not named(said) and "turn by" not in said
    assert not said or "the cables' phase" in said


@pytest.mark.parametrize("cable_phase", [0.0, 2.0])
@pytest.mark.parametrize("pairs", [COHERENT, [COHERENT[0], *PROBES]])
def test_a_mirror_is_named(tmp_path, pairs, cable_phase):
    machine = dataclasses.replace(SOUND, cable_phase=cable_phase)
    _, said = measured(tmp_path, pairs, machine, mirrored=True)
    assert said.startswith("a wrong sign: the coherent states are seen as their complex conj")
    assert named(said) == ["a wrong sign"]


@pytest.mark.parametrize("pairs", [COHERENT, PROBES])
def test_a_wrong_sign_of_chi_is_named(tmp_path, pairs):
    _, said = measured(tmp_path, pairs, dataclasses.replace(SOUND, turn_in_e=-TURN_AFTER_ONE))
    assert named(said) == ["a wrong sign"] and "sign of chi" in said and "mirrored" not in said


@pytest.mark.parametrize("turn", [0.4, -2.0])
def test_a_phase_that_slips_is_named_and_measured(tmp_path, turn):
    machine = dataclasses.replace(SOUND, cavity_frequency=turn / (2 * np.pi * 1096e-9))
    _, said = measured(tmp_path, COHERENT, machine)
    assert named(said) == ["gap in the timing"]
    assert float(said.partition("turn by ")[2][:4]) == pytest.approx(abs(turn), abs=0.05)


@pytest.mark.parametrize(
    ("wrong_bit", "words"),
    [
        ((0.35, 0.0), "is 1 in 6.%.*raise the threshold"),
        ((0.0, 1.0), "is 1 in 0%.*lower the threshold"),
        ((0.99, 0.97), "g seems to lie above it.*no polarity can undo"),
    ],
)
def test_a_threshold_is_named_from_the_vacuums_bits(tmp_path, wrong_bit, words):
    _, said = measured(tmp_path, VACUUM, dataclasses.replace(SOUND, wrong_bit=wrong_bit))
    assert re.match(f"a wrong threshold.*{words}", said)


@pytest.mark.parametrize(
    ("ground", "excited", "width", "remedy"),
    [
        (0, 4e-4, 7e-5, None),
        (0, 4e-4, 1.1e-4, None),  # a poor readout, with the best threshold
        (1e-4j, 4.4e-4 + 2e-4j, 7e-5, None),
        (1.5e-4, 5.5e-4, 7e-5, "set it to 0.0003"),
        (-7e-4, -3e-4, 7e-5, "set it to -0.000[45]"),
        (1.7e-4, 2.3e-4 + 4e-4j, 7e-5, "turn the integration weights"),
    ],
)
def test_a_threshold_is_named_from_the_points(tmp_path, ground, excited, width, remedy):
    written(tmp_path, [HOMODYNE], 500, save_iq=True)
    random = np.random.default_rng(0)
    # A tenth of the readouts of e decay on the way, which leaves them between the clouds.
    in_e = (random.random((500, 10)) < 0.4) * np.minimum(10 * random.random((500, 10)), 1)
    points = ground + (excited - ground) * in_e + width * random.normal(size=(500, 10, 2)) @ [1, 1j]
    _, said = ingested(tmp_path, {"bits": points.real > 2e-4, "I": points.real, "Q": points.imag})
    assert re.match(f"a wrong threshold.*{remedy}", said) if remedy else not said


def test_a_herald_that_mostly_fails_is_named(tmp_path):
    written(tmp_path, [HOMODYNE], 200, herald=True)
    random = np.random.default_rng(0)
    bits, chance = random.integers(2, size=(200, 10)), random.random((200, 1))
    assert not ingested(tmp_path, {"bits": bits, "herald": chance < 0.1})[1]
    assert "a wrong threshold" in ingested(tmp_path, {"bits": bits, "herald": chance < 0.9})[1]


@pytest.mark.parametrize(("processing", "late"), [(300, None), (324, "+24 ns")])
def test_a_gap_is_measured_from_the_readouts_times(tmp_path, processing, late):
    written(tmp_path, VACUUM, 2, save_iq=True, herald=True)
    points = np.append(np.full((4, 1), -1), np.random.default_rng(0).normal(size=(4, 10)), axis=1)
    streams = Opx(*reloaded_qua(tmp_path), points.ravel(), processing=processing).results
    np.savez(tmp_path / "run.npz", **streams)
    _, said = ingested(tmp_path, tmp_path / "run.npz")
    assert (said.startswith("a gap in the timing") and late in said) if late else not said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qubitdyne_qiskit.QubitdyneWarning")
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"turn_in_e": -TURN_AFTER_ONE}, "a wrong sign, of chi"),
        ({"turn_in_e": 1.2 * TURN_AFTER_ONE}, "gap in the timing, or a larger chi"),
        ({"cavity_frequency": 2e4}, "gap in the timing: the phase slips by 0.14"),
        ({"wrong_bit": (0.08, 0.01)}, "a wrong threshold, too near the cloud of g"),
        ({"wrong_bit": (0.002, 0.15)}, "a wrong threshold, too near the cloud of e"),
    ],
)
def test_a_calibration_names_the_fault_and_no_other(tmp_path, changes, words):
    machine = dataclasses.replace(SOUND, **changes)
    records, _ = measured(tmp_path, PROBES, machine)
    fit = ["detuning", "excited_rotation", "phase_offset", "readout_error", "coupling_error"]
    advice = " ".join(qd.calibrate(records, fit=fit).advice)
    assert named(advice) == named(words or "") and (words or "") in advice
