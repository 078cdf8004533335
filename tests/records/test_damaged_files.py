"""A stored file is read whole, or refused with its fault named."""

import copy
import io
import json
import zipfile

import numpy as np
import pytest
from samples import DATA

import qubitdyne_qiskit as qd

ARCHIVES = sorted(path.name for path in DATA.glob("*.npz"))
RECORDS = [name for name in ARCHIVES if "record" in name]
FREE_FORM = ("metadata", "versions")


def members_of(name):
    with zipfile.ZipFile(DATA / name) as archive:
        return {each: archive.read(each) for each in archive.namelist()}


def array_in(members, name):
    return np.load(io.BytesIO(members[f"{name}.npy"]))


def rewritten(path, members, **arrays):
    """The archive with these arrays in place of its own; `None` leaves one out."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            if name.removesuffix(".npy") not in arrays:
                archive.writestr(name, content)
        for name, array in arrays.items():
            if array is not None:
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array)
    return path


def places_in(table, above=()):
    for key, value in table.items():
        yield (*above, key)
        if isinstance(value, dict) and key not in FREE_FORM:
            yield from places_in(value, (*above, key))


@pytest.mark.parametrize("name", [*ARCHIVES, "calibration-v1.json"])
def test_a_file_cut_at_any_length_is_refused(tmp_path, name):
    whole = (DATA / name).read_bytes().rstrip(b"\n")
    # Just after an inner archive's directory, the rest looks like a whole file.
    ends = [k + 22 for k in range(len(whole)) if whole.startswith(b"PK\x05\x06", k)]
    spread = np.linspace(2, len(whole) - 1, 60).astype(int)
    for length in {*spread, *ends, *range(len(whole) - 25, len(whole))} - {len(whole)}:
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            qd.load(tmp_path / name)


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.parametrize("fault", ["missing", "mistyped"])
def test_every_field_is_checked_and_named(tmp_path, name, fault):
    members = members_of(name)
    header = json.loads(array_in(members, "header").tobytes())
    # Early files of version 1 have no device, and a joint record's doubts are its cavities'.
    optional = {("device",)} if header["version"] == 1 else set()
    optional |= {("doubts",)} if "cavities" in header else set()
    # A device stores only the fields that are set, and its source is any text.
    optional |= {("device", key) for key in ("source", "cavity_t1", "qubit_t1", "qubit_t2")}
    optional |= {("noise", each.name) for each in qd.Noise.parameters() if each.edition}  # likewise
    for *above, key in set(places_in(header)) - {("format",), ("version",), *optional}:
        table = changed = copy.deepcopy(header)
        for step in above:
            table = table[step]
        if fault == "missing":
            del table[key]
        else:
            table[key] = [[["x"]]]
        text = np.frombuffer(json.dumps(changed).encode(), np.uint8)
        with pytest.raises(ValueError, match=rf"damaged .*\(.*{key}"):
            qd.load(rewritten(tmp_path / "a.npz", members, header=text))


@pytest.mark.parametrize("name", RECORDS)
def test_every_array_is_needed(tmp_path, name):
    members = members_of(name)
    for member in members.keys() - {"header.npy"}:
        rest = {each: content for each, content in members.items() if each != member}
        with pytest.raises(ValueError, match=rf"damaged .*\(.*{member[:-4]}"):
            qd.load(rewritten(tmp_path / "a.npz", rest))


@pytest.mark.parametrize(
    "spoil",
    [lambda f: 2 * f, lambda f: 0 * f, lambda f: f * np.nan, np.ravel, lambda f: f.astype(str)],
)
def test_what_is_no_state_is_refused(tmp_path, spoil):
    joint = qd.Joint([qd.Homodyne(qd.Coupling([0.3]))] * 2)
    pair = qd.JointRecord.from_result([[0, 1]], joint, state=qd.two_mode_squeezed(0.2))
    pair.save(tmp_path / "pair.npz")
    for name, array in [
        ("record-v2.npz", "state"),
        ("joint-record-v1.npz", "input_2"),
        ("joint-record-v1.npz", "interferometer"),
        (tmp_path / "pair.npz", "state"),
    ]:
        members = members_of(name)
        spoilt = {array: spoil(array_in(members, array))}
        with pytest.raises(ValueError, match=rf"damaged .*\({array}"):
            qd.load(rewritten(tmp_path / "a.npz", members, **spoilt))


@pytest.mark.parametrize(
    ("name", "advice"), [("manifest-v2.json", "ingest"), ("sweep-v2/sweep.json", "load_sweep")]
)
def test_our_other_files_are_sent_to_their_readers(name, advice):
    with pytest.raises(ValueError, match=advice):
        qd.load(DATA / name)
