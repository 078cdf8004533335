"""Results in a notebook: their HTML says what their text does, and their DataFrames agree."""

import pickle
import re
import sys
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas
import pytest

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.studies.forecasting import PARITY, PLAIN, Cost, Forecast

DATA = Path(__file__).parent.parent / "data"
LABEL = r'<img src="x"> $a_1$ & \(b\) \begin{c}'
DOUBT = "the <b>fridge</b> cost $5, and then $6"
STATE = qd.State(qd.coherent(0.3 + 0.4j).factor, LABEL)
HOMODYNE = qd.Homodyne(qd.Coupling.constant(0.5, 12))
HETERODYNE = qd.Heterodyne(qd.Coupling.constant(0.5, 12))


class Page(HTMLParser):
    """The tags, and the runs of text between them, as a browser would read them."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.runs = set(), []
        self.feed(result._repr_html_())
        self.text = "".join(self.runs)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.runs.append(data)


@pytest.fixture(scope="module")
def results():
    """One of each kind, with a user's label and a doubt wherever it can have them."""
    with warnings.catch_warnings(action="ignore"):
        records = qd.run(HOMODYNE.at_angles(3), STATE, 500, seed=1)
        records[2] = replace(records[2], doubts=(DOUBT,))
        record = replace(qd.run(HETERODYNE, STATE, 2000, seed=2), doubts=(DOUBT,))
        other = qd.run(HETERODYNE, qd.fock(0), 2000, seed=3)
        joint = qd.JointRecord((record, other))
        rows = {PLAIN: Cost(8, 8e-6, 0.97, 3e4, 1.2), PARITY: Cost(1, 1e-6, 0.98, 9e3, 0.4)}
        return {
            "record": record,
            "records": records,
            "joint record": joint,
            "fit": qd.reconstruct(records, cutoff=4),
            "joint fit": qd.reconstruct(joint, cutoff=(3, 2)),
            "certificate": qd.certify(record, STATE, max_photons=3),
            "negativity": qd.certify_negativity(record, 0.5j, max_photons=3),
            "calibration": replace(qd.load(DATA / "calibration-v1.json"), doubts=(DOUBT,)),
            "forecast": Forecast(rows, LABEL, 0.95, 1e-3, (DOUBT,)),
            "budget": qd.error_budget(HOMODYNE, STATE, noise=qd.Noise(readout_error=0.01)),
        }


def test_the_html_has_the_words_of_the_text_in_their_order(results):
    printed = [each for name, each in results.items() if "record" not in name]
    for each in [*printed, results["fit"].summary(STATE)]:
        assert "".join(Page(each).text.split()) == "".join(str(each).split())


def test_doubts_come_first_and_stay_with_every_row(results):
    for name in results.keys() - {"budget"}:
        before_the_tables = results[name]._repr_html_().partition("<table")[0]
        assert "IN DOUBT" in before_the_tables and "fridge" in before_the_tables, name
        frame = results[name].to_dataframe()
        doubted = frame[frame["record"] == 2] if name == "records" else frame
        assert len(doubted) and all(DOUBT in each for each in doubted["doubts"]), name
    assert "doubts" not in results["records"][0].to_dataframe()


def test_a_users_text_is_neither_markup_nor_mathematics(results):
    labelled = [
        results[n] for n in ("record", "records", "joint record", "certificate", "forecast")
    ]
    for page in map(Page, [*labelled, results["fit"].summary(STATE)]):
        assert LABEL in page.text and DOUBT in page.text
        assert page.tags <= {"div", "strong", "span", "table", "thead", "tbody", "tr", "th", "td"}
        assert all(len(run) == 1 for run in page.runs if re.search(r"[$\\]", run))


def test_a_records_frame_is_its_csv(results, tmp_path):
    counts = qd.Record.from_result(["001", "011"], qd.PhotonCounting(qd.Coupling.constant(0.5, 3)))
    in_units = {"vacuum_variance": 1.0}
    cases = [(results[name], in_units) for name in ("record", "joint record")]
    for record, options in [*cases, (results["records"][1], in_units), (counts, {})]:
        record.to_csv(tmp_path / "shots.csv", **options)
        written = pandas.read_csv(tmp_path / "shots.csv")
        pandas.testing.assert_frame_equal(record.to_dataframe(**options)[list(written)], written)


def test_a_runs_list_is_still_a_list(results):
    records = results["records"]
    assert isinstance(records, list) and records == list(records)
    assert repr(records) == repr(list(records))
    frame = pickle.loads(pickle.dumps(records)).to_dataframe()
    assert frame.groupby("record")["theta"].mean().tolist() == pytest.approx(
        [0, np.pi / 3, 2 * np.pi / 3]
    )
    assert frame["value"].tolist() == np.concatenate([each.values for each in records]).tolist()
    assert Page(records).text.count("homodyne") == 1 and "2.094" in Page(records).text
    assert type(records)([*records, "a note"])._repr_html_() is None


def test_a_long_list_is_cut_short_and_keeps_its_last_doubt(results):
    records = results["records"]
    page = Page(type(records)([records[0]] * 30 + [records[2]]))
    assert "and 11 more" in page.text and DOUBT in page.text


def test_a_fits_frame_has_its_numbers_and_their_intervals(results):
    fit = results["fit"]
    frame = fit.to_dataframe(STATE, resamples=20, level=0.8, seed=3).set_index("quantity")
    assert frame["value"]["fidelity"] == pytest.approx(fit.fidelity(STATE))
    for name in ("purity", "mean_photons", "parity", "wigner_negativity"):
        interval = fit.interval(name, 0.8, resamples=20, seed=3)
        found = frame.loc[name, ["value", "low", "high", "level"]].tolist()
        assert found == pytest.approx([getattr(fit, name), *interval, 0.8])
    assert fit.to_dataframe()["low"].isna().all()
    pair = results["joint fit"].to_dataframe().set_index("quantity")["value"]
    assert pair["mean_photons_0"] == pytest.approx(0.25, abs=0.1) and pair["mean_photons_1"] < 0.1


def test_an_assumed_rank_is_in_the_frame(results):
    with pytest.warns(qd.QubitdyneWarning, match="fridge"):
        pure = qd.reconstruct(results["records"], cutoff=5, rank=1)
    assert pure.to_dataframe()["remark"].str.contains("rank 1 assumed").all()


def test_the_other_frames_hold_the_attributes(results):
    calibration = results["calibration"]
    frame = calibration.to_dataframe().set_index("parameter")
    expected = [calibration.values["cavity_t1"], calibration.errors["cavity_t1"], "s"]
    assert frame.loc["cavity_t1", ["value", "error", "unit"]].tolist() == expected
    assert frame["value"]["readout_error[1]"] == calibration.noise.readout_error[1]

    certificate = results["certificate"]
    assert certificate.to_dataframe()["lower_bound"].item() == certificate.lower_bound
    assert replace(certificate, withheld=True).to_dataframe()["estimate"].isna().all()
    assert results["negativity"].to_dataframe()["point"].item() == 0.5j

    budget = results["budget"]
    lost = budget.to_dataframe().set_index("source")["lost_efficiency"].to_dict()
    assert lost == {**budget.lost_efficiency, "all together": 1 - budget.efficiency}
    assert results["forecast"].to_dataframe().set_index("method")["shots"][PARITY] == 9e3


def test_without_pandas_only_the_frames_are_refused(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    for each in results.values():
        assert "<table" in each._repr_html_()
        with pytest.raises(ImportError, match="pip install pandas"):
            each.to_dataframe()
