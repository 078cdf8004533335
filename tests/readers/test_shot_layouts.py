"""Bits and readout points as laboratories hold them, for an export of one setting or of three."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lab_tables import hdf5, matlab, matlab_73, npy, npz, text, written

import qubitdyne_qiskit as qd

rng = np.random.default_rng(3)
THETAS = np.array([0, np.pi / 3, 2 * np.pi / 3])
PROTOCOLS = [qd.Homodyne(qd.Coupling.constant(0.5, 10), theta) for theta in THETAS]
STACK = rng.integers(0, 2, (3, 16, 10))
BITS = STACK[0]
ROW = np.arange(16)
HERALD = np.array([0, 0, 1, 0] * 4)
NAMES = ",".join(f"r{k}" for k in range(10))
# The clouds lie along no axis, so that I and Q cannot be exchanged unnoticed.
LINE = qd.Discriminator(-0.4, 1.0, ground="below")
POINTS = (
    (2 * STACK + rng.uniform(-0.9, 0.9, STACK.shape) + 3j * rng.normal(size=STACK.shape))
    * np.exp(0.4j)
).round(4)
IQ = POINTS[0]
PAIRS = np.stack([POINTS.real, POINTS.imag], axis=-1)
SHOT, ROUND = np.divmod(np.arange(160), 10)


def strings(bits):
    return ["".join(map(str, row[::-1])) for row in bits]


STRINGS = strings(BITS)
EVERY = strings(STACK.reshape(-1, 10))
SETTING = np.repeat(range(3), 16)


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    qd.export(PROTOCOLS[0], qd.fock(0), folder / "1", cutoff=2)
    qd.export(PROTOCOLS, qd.fock(0), folder / "3", cutoff=2)
    return folder


def qua_folder(path):
    np.savez(path.with_name("arrays.npz"), **{"raw.I": IQ.real, "raw.Q": IQ.imag})
    raw = {part: f"./arrays.npz#raw.{part}" for part in "IQ"}
    path.write_text(json.dumps({"shots": 16, "raw": raw, "figure": "./figure.png"}))


def stream(values):
    return np.rec.fromarrays([values], names="value")


def qblox(unfilled=0):
    flat = {
        "threshold": BITS,
        "integration/path0": IQ.real,
        "integration/path1": IQ.imag,
        "avg_cnt": BITS * 0 + 1,
    }
    return {
        f"acquisition/bins/{name}": np.r_[each.ravel(), [np.nan] * unfilled]
        for name, each in flat.items()
    }


# name: content, and any options. A name that ends in "!" is an object in memory.
ONE = {
    "selected.csv": text("shot,bits", 7 * ROW + 3, STRINGS),
    "selected_unheaded.csv": text("", 7 * ROW + 3, *BITS.T),
    "from_100.txt": text("", ROW + 100, STRINGS, mark=" "),
    "spaced.csv": text("shot, bits", ROW, STRINGS, mark=", "),
    "titled.csv": text("State: cat", ROW + 1, STRINGS),
    "led.csv": text("shot," + NAMES.replace("r", ""), ROW, *BITS.T.astype(float)),
    "seconds.csv": text("", ROW * 0.25, STRINGS),
    "stamps.csv": text("bits,when", STRINGS, [f"12:00:{k:02}" for k in ROW]),
    "shuffled_index.csv": text(",bits", rng.permutation(16) + 5, STRINGS),
    "series.csv": pd.Series(STRINGS).to_csv(),
    "constant.csv": text("qubit,bits", [3] * 16, STRINGS),
    "both_ends.csv": text(f"shot,{NAMES},time", ROW, *BITS.T, ROW * 0.5),
    "descending.csv": text(",".join(map(str, range(9, -1, -1))), *BITS.T[::-1]),
    "alphabetical.csv": pd.DataFrame(BITS, columns=[f"m{k + 1}" for k in range(10)])
    .sort_index(axis=1)
    .to_csv(),
    "printed.txt": pd.DataFrame(BITS).to_string(),
    "x_and_p.csv": text(",".join(f"{part}{k}" for k in range(5) for part in "xp"), *BITS.T),
    "comment.txt": text("% shot " + NAMES.replace(",", " "), ROW, *BITS.T, mark=" "),
    "groups.txt": text("", strings(BITS[:, 6:]), strings(BITS[:, :6]), mark=" "),
    "registers.csv": text("record_0,record_1", strings(BITS[:, :6]), strings(BITS[:, 6:])),
    "long.csv": text("shot,round,state", SHOT, ROUND, BITS.ravel()),
    "long_by_round.csv": text(
        "round,shot,bit", np.arange(160) // 16 + 1, np.arange(160) % 16, BITS.T.ravel()
    ),
    "turned.csv": (text("", *BITS), {"axes": "round,shot"}),
    "flat.txt": (text("", BITS.ravel()), {"axes": "shot,round"}),
    "by_place.csv": (text("", HERALD, *BITS.T, ROW % 3), {"columns": "-,bits,-"}),
    "by_pattern.csv": (text(f"valid,{NAMES}", HERALD, *BITS.T), {"columns": "bits=r*"}),
    "records.json": pd.DataFrame({"shot": ROW, "bits": STRINGS}).to_json(orient="records"),
    "both.json": json.dumps({"counts": Counter(STRINGS), "memory": STRINGS, "qubits": [0, 1]}),
    "beside.npz": npz(outcomes=BITS, weights=np.ones(10), I=IQ.real, Q=IQ.imag),
    "unnamed.npz": npz(a=1 - 2 * BITS, b=IQ.real[:5]),
    "registers.npz": npz(record_0=BITS[:, :6], record_1=BITS[:, 6:]),
    "compressed.npz": lambda path: np.savez_compressed(path, np.asfortranarray(BITS.astype(bool))),
    "bits.mat": matlab({"run": {"bits": BITS.astype(bool), "rounds": 10}}),
    "characters.mat": matlab({"memory": np.array(STRINGS)}),
    "new.mat": matlab_73({"state": BITS.astype(float)}),
    "strings.h5": hdf5({"memory": np.array(STRINGS, "S")}),
    "chosen.h5": (hdf5({"a/bits": 1 - BITS, "b/bits": BITS}), {"dataset": "b"}),
    "qblox_bits.h5": hdf5(qblox()),
    "memory!": STRINGS,
    "laboneq!": BITS.astype(complex),
    "stream!": {"state": stream(BITS)},
    "frame!": pd.DataFrame(BITS, index=5 * ROW),
    "strings!": pd.DataFrame({"bits": STRINGS}, pd.Index(ROW, name="shot")),
    "rounds!": {f"r{k}": BITS[:, k] for k in reversed(range(10))},
    "named_axes!": xr.DataArray(BITS.T, dims=("round", "repetition")),
    "descending_axis!": xr.DataArray(
        BITS[:, ::-1], {"round": np.arange(10)[::-1]}, ("shot", "round")
    ),
    "batches!": (BITS.reshape(4, 4, 10), {"axes": "shot,shot,round"}),
}
RAW = {
    "data.json": qua_folder,
    "qua.h5": hdf5({"I": stream(IQ.real), "Q": stream(IQ.imag)}),
    "qblox.h5": hdf5(qblox() | {"acquisition/scope/path0/data": np.zeros(40)}),
    "qick.h5": hdf5({"idata": IQ.real, "qdata": IQ.imag, "xpts": np.arange(10)}),
    "with_calibration.h5": hdf5(
        {"cal/g": IQ[:, 0].repeat(4), "cal/e": IQ[:, 1].repeat(4), "run": IQ}
    ),
    "two_qubits.npz": (npz(I1=IQ.imag, Q1=IQ.real, I2=IQ.real, Q2=IQ.imag), {"dataset": "I2"}),
    "by_name.npz": (npz(a=IQ.imag, b=IQ.real), {"columns": "i=b,q=a"}),
    "complex.mat": matlab_73({"signal": IQ}),
    "complex.txt": lambda path: np.savetxt(path, IQ),
    "columns.csv": text(
        ",".join(f"{part}{k}" for k in range(10) for part in "IQ"), *PAIRS[0].reshape(16, 20).T
    ),
    "in_turn.csv": (text("", *PAIRS[0].reshape(16, 20).T), {"columns": "i,q"}),
    "flat.csv": text("I,Q", IQ.real.ravel(), IQ.imag.ravel()),
    "long.csv": text("shot,round,I,Q", SHOT, ROUND, IQ.real.ravel(), IQ.imag.ravel()),
    "complex!": IQ,
    "flat!": IQ.ravel(),
    "pairs!": PAIRS[0],
    "qick!": PAIRS[0][:, :, None, :],
    "flat_pairs!": PAIRS[0].reshape(-1, 2),
    "parts_first!": (np.stack([IQ.real, IQ.imag]), {"axes": "iq,shot,round"}),
    "dataset!": xr.Dataset({"I": (("round", "n"), IQ.real.T), "Q": (("round", "n"), IQ.imag.T)}),
}
ORDER = [2, 0, 1]
THREE = {
    "stack.npy": npy(STACK),
    "strings.npy": npy(np.reshape(EVERY, (3, 16))),
    "stack.mat": matlab_73({"bits": STACK.astype(float)}),
    "named.npz": npz(**{f"setting_{k}": STACK[k] for k in ORDER}),
    "numbered.npz": npz(**{f"bits_{k}": STACK[k] for k in ORDER}),
    "angles.h5": hdf5({f"theta_{60 * k}deg/bits": STACK[k] for k in ORDER}),
    "beside.npz": npz(bits=STACK[ORDER], theta=THETAS[ORDER]),
    "column.csv": text("setting,bits", SETTING, EVERY),
    "names.csv": text(
        f"setting,{NAMES}", [f"setting-{k}" for k in SETTING], *STACK.reshape(-1, 10).T
    ),
    "theta.csv": text("theta (deg),bits", 60 * SETTING, EVERY),
    "columns.csv": text("setting-2,setting-0,setting-1", *(strings(STACK[k]) for k in ORDER)),
    "lists.json": json.dumps([strings(each) for each in STACK]),
    "points.h5": (
        hdf5(
            {
                f"{n}_setting_{k}": p(POINTS[k])
                for k in ORDER
                for n, p in (("I", np.real), ("Q", np.imag))
            }
        ),
        {"discriminator": LINE},
    ),
    "stack!": STACK,
    "list!": list(STACK),
    "frames!": [pd.DataFrame(each) for each in STACK],
    "keys!": {k: STACK[k] for k in ORDER},
    "interleaved!": (STACK.transpose(1, 0, 2), {"axes": "shot,setting,round"}),
    "coordinate!": xr.DataArray(
        STACK[ORDER].T, {"theta": THETAS[ORDER]}, ("round", "shot", "theta")
    ),
    "pairs!": (PAIRS, {"discriminator": LINE}),
}
REFUSED = {
    "herald.csv": (text("herald,bits", HERALD, STRINGS), "which rows to keep; .*herald or keep"),
    "herald_table.csv": (text(f"herald,{NAMES}", HERALD, *BITS.T), "which rows to keep"),
    "unheaded_herald.csv": (text("", HERALD, STRINGS), "a setting or a herald"),
    "unheaded_wide.csv": (text("", HERALD, *BITS.T), "11 columns.*herald,bits"),
    "unheaded_times.csv": (text("", 250 * ROW + 7, STRINGS), "only rises"),
    "unknown.csv": (text("power,bits", ROW % 3 + 1, STRINGS), "'power', which is not understood"),
    "shares.csv": (text("bits,probability", STRINGS, [1 / 16] * 16), "not a count"),
    "two_columns.csv": (text("a,b", STRINGS, STRINGS[::-1]), "several columns"),
    "from_one.csv": (text("setting,bits", ROW // 8 + 1, STRINGS), "numbered from 0"),
    "gap.csv": (
        text("shot,round,bit", SHOT[1:], ROUND[1:], BITS.ravel()[1:]),
        "once in every shot",
    ),
    "flat.txt": (text("", BITS.ravel()), "has 1 bits"),
    "points.csv": (text("I,Q", IQ.real.ravel(), IQ.imag.ravel()), "give a discriminator"),
    "points.npz": (npz(I=IQ.real, Q=IQ.imag), "give a discriminator"),
    "herald.npz": (npz(bits=BITS, herald=HERALD), "which rows to keep"),
    "qubits.npz": (npz(q0=BITS, q1=1 - BITS), r"'q0' \(16, 10\), 'q1' \(16, 10\)"),
    "runs.h5": (hdf5({"a/bits": BITS, "b/bits": BITS}), "several arrays"),
    "averaged.h5": (hdf5(qblox() | {"acquisition/bins/avg_cnt": np.full(160, 2)}), "averages"),
    "sheet.xlsx": (
        lambda path: (
            __import__("zipfile").ZipFile(path, "w").close() or path.write_bytes(b"PK\x03\x04")
        ),
        "damaged",
    ),
    "data.json": ('{"I": "./arrays.npz#I"}', "same folder"),
    "leaked!": (np.where(np.eye(16, 10), 2, BITS), "shot 1: entry 1 is 2"),
    "hole!": (np.where(np.eye(16, 10, -3), np.nan, BITS), "shot 4 has NaN"),
    "points!": (IQ, "give a discriminator"),
    "pairs!": (PAIRS[0], "give a discriminator"),
    "stack!": (STACK, "give axes"),
    "numbers!": (pd.DataFrame({"bits": list(map(int, STRINGS))}), "leading zeros"),
}


def ingested(job, name, case, folder, **more):
    content, options = case if isinstance(case, tuple) else (case, {})
    results = content if name.endswith("!") else written(folder / name, content)
    return qd.ingest(job, results, **options, **more)


@pytest.mark.parametrize("name", ONE)
def test_bits(jobs, tmp_path, name):
    (record,) = ingested(jobs / "1", name, ONE[name], tmp_path)
    np.testing.assert_array_equal(record.bits, BITS)
    assert not record.selections


@pytest.mark.parametrize("name", RAW)
def test_points(jobs, tmp_path, name):
    (record,) = ingested(jobs / "1", name, RAW[name], tmp_path, discriminator=LINE)
    np.testing.assert_array_equal(record.bits, BITS)
    assert record.discriminator == LINE
    points, options = RAW[name] if isinstance(RAW[name], tuple) else (RAW[name], {})
    direct = qd.Record.from_iq(
        points if "!" in name else tmp_path / name, PROTOCOLS[0], LINE, **options
    )
    np.testing.assert_array_equal(direct.bits, BITS)


@pytest.mark.parametrize("name", THREE)
def test_several_settings(jobs, tmp_path, name):
    records = ingested(jobs / "3", name, THREE[name], tmp_path)
    assert [each.protocol for each in records] == PROTOCOLS
    np.testing.assert_array_equal([each.bits for each in records], STACK)


@pytest.mark.parametrize("name", REFUSED)
def test_refused_with_the_cause(jobs, tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        ingested(jobs / "1", name, content, tmp_path)


@pytest.mark.filterwarnings("ignore:in setting-0 the signal")  # these few outcomes are random
@pytest.mark.parametrize("header", ["", "bits,n", "outcome,counts", "State,Shots", "key,value"])
def test_counts_stay_counts(jobs, tmp_path, header):
    outcomes, counts = sorted({*STRINGS})[:9], [3, 1, 100, 1, 2, 11, 1, 1, 5]
    (record,) = qd.ingest(jobs / "1", written(tmp_path / "a.csv", text(header, outcomes, counts)))
    assert Counter(strings(record.bits)) == dict(zip(outcomes, counts, strict=True))


@pytest.mark.parametrize(
    ("results", "options"),
    [
        ({"bits": BITS, "h": HERALD}, {"columns": "herald=h"}),
        ({"bits": 1 - BITS, "h": 1 - HERALD}, {"columns": "herald=h", "polarity": "inverted"}),
        (pd.DataFrame({"ok": HERALD == 0, "bits": STRINGS}), {"columns": "keep,bits"}),
        (np.c_[HERALD, BITS], {"columns": "herald,bits"}),
        (
            {"z": IQ, "h": 2.0 * HERALD * np.exp(0.4j)},
            {"columns": "herald=h", "discriminator": LINE},
        ),
        (np.ma.masked_array(BITS, np.outer(HERALD, np.arange(10) == 4)), {}),
        ({"bits": np.ma.masked_array(STRINGS, HERALD)}, {}),
        (np.ma.masked_invalid(np.where(HERALD[:, None], np.nan, IQ)), {"discriminator": LINE}),
    ],
)
def test_heralds_and_masks_select_and_are_noted(jobs, results, options):
    (record,) = qd.ingest(jobs / "1", results, **options)
    np.testing.assert_array_equal(record.bits, BITS[HERALD == 0])
    assert [each[:2] for each in record.selections] == [(12, 16)]


def test_the_unfilled_bins_of_a_stopped_run_are_left_out(jobs):
    for options in ({}, {"discriminator": LINE}):
        with pytest.warns(qd.QubitdyneWarning, match="last 3 shots"):
            (record,) = qd.ingest(jobs / "1", qblox(unfilled=30), **options)
        np.testing.assert_array_equal(record.bits, BITS)


def test_from_result_takes_named_arrays_and_stacks():
    for result, index in [
        (pd.DataFrame(STACK[1]), None),
        (STACK, 1),
        ({"a": BITS, "b": STACK[1]}, "b"),
    ]:
        record = qd.Record.from_result(result, PROTOCOLS[1], index=index)
        np.testing.assert_array_equal(record.bits, STACK[1])
    with pytest.raises(ValueError, match="3 settings; choose one with index="):
        qd.Record.from_result(STACK, PROTOCOLS[1])


@pytest.mark.parametrize("suffix", ["h5", "npz", "npy", "csv"])
def test_reading_in_pieces_changes_nothing(jobs, tmp_path, monkeypatch, suffix):
    for name in (
        "outcomes.ENTRIES_AT_A_TIME",
        "formats.text_tables._CHARACTERS_AT_A_TIME",
        "formats.npy._READ_WHOLE",
    ):
        monkeypatch.setattr(f"qubitdyne_qiskit.readers.{name}", 13)
    signs = 1 - 2 * STACK
    signs[:, :8] = 1  # the first pieces do not show that the outcomes are signs
    content = {
        "h5": hdf5({"bits": signs}),
        "npz": lambda path: np.savez_compressed(path, bits=signs),
        "npy": npy(signs),
        "csv": text(f"setting,{NAMES}", SETTING, *signs.reshape(-1, 10).T),
    }
    records = qd.ingest(jobs / "3", written(tmp_path / f"a.{suffix}", content[suffix]))
    np.testing.assert_array_equal([each.bits for each in records], signs < 0)


def test_the_command_takes_raw_readout(jobs, command):
    noise = rng.normal(0, 0.1, (2, 300, 2)) @ [1, 1j]
    points = 1j - STACK * (1 + 1j) + noise[0, :10]
    hdf5({"cal/g": 1j + noise[0], "cal/e": -1 + noise[1], "I": points.real, "Q": points.imag})(
        "run.h5"
    )
    start = f"ingest {jobs / '3'} run.h5 --overwrite -o out"
    assert "discriminator, with --ground-points" in command(start)[2]
    assert "--ground below" in command(start, "--threshold", 0)[2]
    for options in (
        "--ground-points run.h5#cal/g --excited-points run.h5#e --figure clouds.png",
        "--discriminator out/setting-0.npz",
        "--rotation -45deg --threshold 0 --ground above",
    ):
        code, out, _ = command(f"{start} {options}")
        assert code == 0 and "read HDF5, I from 'I', Q from 'Q'" in out
        np.testing.assert_array_equal(qd.load("out/setting-2.npz").bits, STACK[2])
    assert Path("clouds.png").exists()
