import json
from pathlib import Path

import numpy as np
import pytest

import qubitdyne_qiskit as qd


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, protocol = (
        tmp_path_factory.mktemp("export"),
        qd.Homodyne(qd.Coupling.constant(0.35, 24)),
    )
    qd.export(protocol, qd.coherent(1 + 0.3j), folder)
    return folder, qd.run(protocol, qd.coherent(1 + 0.3j), 300, seed=1).bits


def strings(bits):
    return ["".join(map(str, row[::-1])) for row in bits]


def table(rows, delimiter=",", header=None):
    return "\n".join(
        delimiter.join(map(str, row)) for row in ([header] if header else []) + list(rows)
    )


def counts(bits):
    return {key: strings(bits).count(key) for key in strings(bits)}


FORMS = {
    "lines": lambda b: "\r\n".join(strings(b)),
    "titled": lambda b: (
        "Run of Tuesday\n# comment\nbitstring\n\n" + "\n".join(f'"{s}"' for s in strings(b))
    ),
    "apostrophes": lambda b: "\n".join("'" + s for s in strings(b)),
    "hex": lambda b: "\n".join(hex(int(s, 2)) for s in strings(b)),
    "indexed": lambda b: table(enumerate(strings(b)), ";", ["shot", "bits"]),
    "counted": lambda b: table(counts(b).items(), ",", ["outcome", "count"]),
    "zero-one": lambda b: table(b),
    "signs": lambda b: table(1 - 2 * b, "\t", [f"r{k}" for k in range(24)]),
    "named": lambda b: table(
        [[*r[::-1], "ok"] for r in b], ",", [*(f"c[{23 - k}]" for k in range(24)), "note"]
    ),
    "floats": lambda b: table(b.astype(float), ";").replace(".", ","),
    "booleans": lambda b: table(b.astype(bool), " "),
    "pandas": lambda b: table([[k, *row] for k, row in enumerate(b)], ",", ["", *range(24)]),
    "counts": lambda b: json.dumps(counts(b)),
    "printed": lambda b: repr(counts(b)),
    "memory": lambda b: json.dumps({"shots": 300, "memory": strings(b)}, indent=2),
    "rows": lambda b: json.dumps(b.tolist()),
    "json lines": lambda b: "\n".join(map(json.dumps, b.tolist())),
    "result": lambda b: json.dumps(
        {"results": [{"data": {"memory": [hex(int(s, 2)) for s in strings(b)]}}]}
    ),
    "by name": lambda b: json.dumps({"setting-0": counts(b)}),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_saved_form_gives_the_same_shots(exported, tmp_path, form, encoding):
    folder, bits = exported
    (tmp_path / "bits").write_bytes(FORMS[form](bits).encode(encoding))
    (record,) = qd.ingest(folder, tmp_path / "bits")
    assert sorted(strings(record.bits)) == sorted(strings(bits))


def test_order_and_polarity_are_stated_and_checked(exported, tmp_path):
    (folder, bits), path = exported, tmp_path / "bits.npy"
    for saved, option, message in [
        (bits[:, ::-1], {"bit_order": "right-to-left"}, "grows toward the last round"),
        (np.array(strings(bits[:, ::-1])), {"bit_order": "left_to_right"}, "grows toward"),
        (2 * bits - 1, {"polarity": "inverted"}, "polarity"),
    ]:
        np.save(path, saved)
        np.testing.assert_array_equal(qd.ingest(folder, path, **option)[0].bits, bits)
        with pytest.warns(qd.QubitdyneWarning, match=message):
            qd.ingest(folder, path)


@pytest.mark.parametrize("state", [qd.fock(0), qd.fock(2), qd.squeezed(0.6)], ids=repr)
@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne, qd.PhotonCounting])
def test_true_data_draw_no_warning(tmp_path, state, kind):
    protocol = kind(qd.Coupling.constant(0.2, 100))
    qd.export(protocol, state, tmp_path, prepare=False)
    np.save(tmp_path / "bits.npy", qd.run(protocol, state, 5000, seed=1).bits)
    assert qd.ingest(tmp_path, tmp_path / "bits.npy")[0].state.label == state.label


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: "\n".join(str(int(s)) for s in strings(b)), "dropped the leading zeros"),
        (
            lambda b: "\n".join(f"{int(s):.2E}" for s in strings(b)),
            "line 1: .* spreadsheet has rounded",
        ),
        (
            lambda b: "\n".join(f"{int(s):.2E}".replace(".", ",") for s in strings(b)),
            "spreadsheet has rounded",
        ),
        (lambda b: json.dumps([int(s) for s in strings(b)]), "lose their leading zeros"),
        (lambda b: "\n".join(strings(b))[:-3], "line 300 has 21 bits"),
        (lambda b: table(b[:, 1:]), "23 columns"),
        (lambda b: table(2 * b), "line 1: entry .* is 2"),
        (lambda b: table(np.vstack([b, 1 - 2 * b])), "line 1 has a 0 and .* a -1"),
        (lambda b: json.dumps(b.T.tolist()), "transpose"),
        (lambda b: json.dumps(dict.fromkeys(strings(b), 0.5)), "whole number"),
        (lambda b: '{"0x1": 1, "0x1": 2}', "key twice"),
        (lambda b: json.dumps(counts(b))[:-9], "not valid JSON"),
        (lambda b: "[]", "no shots"),
    ],
)
def test_damaged_bits_are_refused_with_the_cause(exported, tmp_path, damage, message):
    (tmp_path / "bits.csv").write_text(damage(exported[1]))
    with pytest.raises(ValueError, match=message):
        qd.ingest(exported[0], tmp_path / "bits.csv")


def test_the_commands_match_files_to_settings(command):
    options = "export --state fock:1 --angles 11 --rounds 3 --coupling 0.4 --device flux"
    assert "--no-prepare" in command(options)[2] and not Path("export").exists()
    assert "µs a shot" in command(options, "--no-prepare")[1]
    assert "exists" in command(options, "--no-prepare")[2]
    for k in range(11):
        Path(f"run{k}.txt").write_text("010\n" * (k + 1))
    assert command("ingest export", *sorted(Path().glob("run*.txt")))[0] == 0
    records = [qd.load(path) for path in sorted(Path().glob("export/records/*.npz"))]
    assert [record.shots for record in records] == list(range(1, 12))
    assert records[10].protocol.theta == pytest.approx(10 * np.pi / 11)
    assert records[0].noise == qd.Device.preset("flux")
    assert "11 settings" in command("ingest export run1.txt run2.txt")[2]
