"""A manifest that has lost a field, or has one of another type, is refused by that field's name."""

import copy
import dataclasses
import json

import numpy as np
import pytest
from laboratories import OPERATIONS
from samples import DATA

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.hardware.manifest import read_manifest

DOUBTED = ["manifest-v3.json", "joint-manifest-v2.json"]
SAMPLES = ["manifest-v1.json", "manifest-v2.json", "joint-manifest-v1.json", *DOUBTED]
NOTES = {"written_by", "qasm", "qpy", "weights", "offset", "offsets", "duration", "latency"}


def fields_of(content, place=()):
    """The place of every field that `ingest` reads."""
    if isinstance(content, list):
        for number, entry in enumerate(content):
            yield from fields_of(entry, (*place, number))
    for key, value in content.items() if isinstance(content, dict) else ():
        is_note = key in NOTES or (key == "round_time" and place[0] == "settings")
        if not is_note and key != "format":
            yield (*place, key)
            yield from fields_of(value, (*place, key))


def holder_of(content, place):
    for step in place[:-1]:
        content = content[step]
    return content


def is_refused_by_name(content, place, folder):
    (folder / "manifest.json").write_text(json.dumps(content))
    try:
        read_manifest(folder)
    except ValueError as error:
        return place[-1] in str(error).removeprefix(str(folder))
    return False


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_missing_field_is_named(sample, tmp_path):
    whole = json.loads((DATA / sample).read_text())
    missed = []
    for place in fields_of(whole):
        content = copy.deepcopy(whole)
        del holder_of(content, place)[place[-1]]
        if not is_refused_by_name(content, place, tmp_path):
            missed.append(place)
    # A setting with no state of its own has the first one's, and the format cannot tell.
    assert missed == ([("settings", 1, "state")] if sample == "manifest-v2.json" else [])


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_mistyped_field_is_named(sample, tmp_path):
    whole = json.loads((DATA / sample).read_text())
    missed = []
    for place in fields_of(whole):
        right = holder_of(whole, place)[place[-1]]
        for wrong in (3 if isinstance(right, bool) else True, [["text"]]):
            content = copy.deepcopy(whole)
            holder_of(content, place)[place[-1]] = wrong
            if not is_refused_by_name(content, place, tmp_path):
                missed.append((place, wrong))
    assert missed == []


def test_a_state_that_is_not_normalised_is_refused(tmp_path):
    content = json.loads((DATA / "manifest-v1.json").read_text())
    content["state"]["real"][0] = [6.0]
    assert is_refused_by_name(content, ("state",), tmp_path)


@pytest.mark.parametrize("sample", SAMPLES[1:])
def test_a_manifest_is_written_as_it_was_stored(sample):
    stored = json.loads((DATA / sample).read_text())
    written = json.loads(read_manifest(DATA / sample).to_bytes())
    assert list(written) == list(stored)
    for ours, theirs in zip(written["settings"], stored["settings"], strict=True):
        assert list(ours) == list(theirs) and ours["protocol"] == theirs["protocol"]


@pytest.mark.filterwarnings("ignore::qubitdyne_qiskit.QubitdyneWarning")
def test_a_joint_of_one_cavity_comes_back_as_that_cavity_would(tmp_path):
    protocol, noise = qd.Homodyne(qd.Coupling([0.3, 0.4]), 0.2), qd.Noise(readout_error=0.02)
    bits = np.array([[0, 1], [1, 1], [0, 0]])
    qd.export(protocol, qd.fock(1), tmp_path / "one", noise=noise)
    qd.export(qd.Joint([protocol]), [qd.fock(1)], tmp_path / "joint", noise=noise)
    (one,), (joint,) = (qd.ingest(tmp_path / name, bits) for name in ("one", "joint"))
    (own,) = joint.cavities
    assert isinstance(one, qd.Record) and isinstance(joint, qd.JointRecord)
    assert (own.protocol, own.noise, own.cutoff) == (one.protocol, one.noise, one.cutoff)
    np.testing.assert_array_equal(own.values, one.values)


@pytest.mark.parametrize("sample", DOUBTED)
def test_a_stored_manifest_gives_its_doubts_to_the_records(sample):
    rounds = read_manifest(DATA / sample).settings[0].protocol.rounds
    (record,) = qd.ingest(DATA / sample, {"0" * rounds: 3})
    assert all("has not converged" in own.doubts[0] for own in record.cavities)


@pytest.mark.filterwarnings("ignore::qubitdyne_qiskit.QubitdyneWarning")
@pytest.mark.parametrize("doubts", [(), ("it has not converged",)])
@pytest.mark.parametrize("way", ["circuit", "joint", "controller"])
def test_a_calibrations_doubts_come_back_with_the_bits(way, doubts, tmp_path):
    stored = qd.load(DATA / "calibration-v1.json")
    # Any other amplitude is a displacement_error, which by itself raises the version.
    calibration = dataclasses.replace(stored, amplitude=1.0, doubts=doubts)
    protocol = qd.Homodyne(qd.Coupling([0.3, 0.4]), reset="feedback")
    if way == "circuit":
        qd.export(protocol, qd.fock(0), tmp_path, noise=calibration)
    elif way == "joint":
        qd.export(qd.Joint([protocol] * 2), None, tmp_path, noise=[None, calibration], cutoff=2)
    else:
        pytest.importorskip("qm")
        qd.to_qua(protocol, dataclasses.replace(OPERATIONS, noise=calibration)).save(tmp_path)
    (record,) = qd.ingest(tmp_path, {"0000" if way == "joint" else "00": 3})
    record.save(tmp_path / "record.npz")
    for own in qd.load(tmp_path / "record.npz").cavities:
        assert [each.rpartition(": ")[2] for each in own.doubts] == list(doubts)
    # An earlier release can still open an export that has none.
    lowest = 1 if way == "joint" else 2
    assert json.loads((tmp_path / "manifest.json").read_text())["version"] == lowest + len(doubts)
