"""Selecting and joining shots, and masks wherever an array is taken."""

from dataclasses import replace

import numpy as np
import pytest

import qubitdyne_qiskit as qd

rng = np.random.default_rng(4)
PROTOCOL = qd.Homodyne(qd.Coupling.constant(0.4, 20), 0.3)
BITS = rng.integers(0, 2, (30, 20))
RECORD = qd.Record.from_result(BITS, PROTOCOL, state=qd.coherent(0.3j), seed=5, metadata={"day": 1})
HIDDEN = np.arange(30) % 3 == 1


@pytest.mark.parametrize(
    "key", [~HIDDEN, list(~HIDDEN), slice(3, None, 2), [4, -1, 7], np.arange(5)]
)
def test_a_selection_is_numpys_and_is_noted(key, tmp_path):
    chosen = RECORD[key]
    np.testing.assert_array_equal(chosen.bits, BITS[key])
    np.testing.assert_array_equal(chosen.values, RECORD.values[key])
    chosen[:2].save(tmp_path / "a.npz")
    noted = [(each.kept, each.total) for each in qd.load(tmp_path / "a.npz").selections]
    assert noted == [(len(BITS[key]), 30), (2, len(BITS[key]))]
    assert "selected" in repr(chosen) and not RECORD.selections


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (HIDDEN.astype(int), "herald == 0"),
        (HIDDEN[1:], "29 entries for 30"),
        (HIDDEN & False, "none of the 30"),
        (3, "indexed by a mask"),
        ((slice(None), 0), "indexed by a mask"),
        ([0.5], "True and False"),
        ([30], "numbered from 0"),
    ],
)
def test_a_doubtful_selection_is_refused(key, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        RECORD[key]


def test_records_still_go_into_an_array():
    grid = np.array([[RECORD, RECORD[:3]]] * 3)
    assert grid.shape == (3, 2) and grid[2, 0] is RECORD


def test_joining_keeps_what_is_common():
    later = replace(RECORD[20:], state=qd.coherent(0.3j), metadata={"day": 2})
    joined = qd.Record.concatenate(each for each in (RECORD[:20], later))
    np.testing.assert_array_equal(joined.bits, BITS)
    assert joined.state.label == RECORD.state.label and joined.seed is None
    assert joined.metadata == {"joined": [20, 10]} and len(joined.selections) == 2
    assert qd.Record.concatenate([RECORD, replace(later, state=None)]).state is None


def test_joining_refuses_records_that_mean_different_things():
    first = replace(RECORD, noise=qd.Noise())
    for change, message in [
        ({"protocol": replace(PROTOCOL, theta=0.4)}, "another protocol"),
        ({"state": qd.coherent(-0.3j)}, "their state"),
        ({"noise": qd.Noise(readout_error=0.01)}, "their noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            qd.Record.concatenate([first, replace(first, **change)])
    with pytest.raises(TypeError, match="list of at least one"):
        qd.Record.concatenate(RECORD)
    with pytest.warns(qd.QubitdyneWarning, match="count twice"):
        qd.Record.concatenate([RECORD, RECORD])


def test_masked_shots_are_no_bits():
    one_round = np.ma.masked_array(
        np.where(HIDDEN[:, None], 7, BITS), np.outer(HIDDEN, np.arange(20) == 3)
    )
    strings = np.ma.masked_array(
        ["?" if h else "".join(map(str, b[::-1])) for h, b in zip(HIDDEN, BITS, strict=True)],
        HIDDEN,
    )
    for result in (one_round, list(one_round), strings, {"bits": one_round}):
        record = qd.Record.from_result(result, PROTOCOL)
        np.testing.assert_array_equal(record.bits, BITS[~HIDDEN])
        assert record.selections == ((20, 30, "the array's mask"),)
    with pytest.raises(ValueError, match="all 30 shots"):
        qd.Record.from_result(np.ma.masked_array(BITS, True), PROTOCOL)
    with pytest.raises(ValueError, match="masked"):
        qd.Record(np.ma.masked_array(RECORD.packed_bits, True), PROTOCOL)


def test_masked_samples_are_no_quadratures():
    values, phases, vacuum = rng.normal(size=30), rng.uniform(0, 3, 30), rng.normal(size=150)
    masked_values = np.ma.masked_invalid(np.where(HIDDEN, np.nan, values))
    masked_vacuum = np.ma.masked_greater(np.r_[vacuum, [1e3] * 9], 100)
    right = qd.Quadratures(values[~HIDDEN], phases[~HIDDEN], vacuum=vacuum)
    for data in (
        qd.Quadratures(masked_values, phases, vacuum=masked_vacuum),
        qd.Quadratures(values, np.ma.masked_array(phases, HIDDEN), vacuum=vacuum),
        qd.read_quadratures({"x": masked_values, "phase": phases}, vacuum=masked_vacuum),
    ):
        np.testing.assert_allclose([data.values, data.phases], [right.values, right.phases])
    assert (
        qd.ks_distance(np.ma.masked_array(np.where(HIDDEN, 9, values), HIDDEN), values[~HIDDEN])
        == 0
    )
    with pytest.raises(ValueError, match="masked"):
        qd.Coupling(np.ma.masked_array([0.1, 0.2], [0, 1]))


def test_quadratures_neither_change_nor_follow_the_users_arrays():
    values, phases = np.ones(3), np.zeros(3)
    for data in (
        qd.Quadratures(values, phases),
        qd.read_quadratures({"x": values, "phase": phases}),
    ):
        assert not np.shares_memory(data.values, values) and not np.shares_memory(
            data.phases, phases
        )
    assert values.flags.writeable and phases.flags.writeable


def test_phases_in_degrees_draw_a_warning():
    with pytest.warns(qd.QubitdyneWarning, match="look like degrees"):
        qd.Quadratures([0.1, 0.2], [0, 90])
    assert qd.Quadratures([0.1], 90, phase_unit="deg").phases[0] == pytest.approx(np.pi / 2)
    assert qd.Quadratures([0.1], 90, phase_unit="rad").phases[0] == 90
