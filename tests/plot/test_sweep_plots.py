import io

import pytest

import qubitdyne_qiskit as qd


def table(**axes):
    (x, places), (other, settings) = axes.items()
    rows = [
        {x: place, other: setting, "ks": 0.1, "duration": 2e-4, "error": ""}
        for place in places
        for setting in settings
    ]
    return qd.Sweep(rows, tuple(axes))


@pytest.mark.parametrize(
    ("axis", "places", "label", "tick"),
    [
        ("noise.cavity_t1", [1e-4, 2e-4, 3e-4], "cavity $T_1$ (µs)", "200"),
        ("noise.detuning", [-2e3, 0.0, 2e3], "detuning (kHz)", "2"),
        ("noise.excited_rotation", [0.0, 0.5, 1.0], "excited rotation (rad)", "1.0"),
        ("device.chi_f", [2e6, 3e6, 4e6], r"$\chi_f/2\pi$ (MHz)", "3"),
        ("coupling.rounds", [1, 2, 3], "rounds", "2"),
    ],
)
def test_axes_have_words_and_units_and_the_data_stay_in_si(axis, places, label, tick):
    ax = qd.plot.sweep(table(**{axis: places, "noise.qubit_t2": [5e-5, 1e-4]}), "duration")
    assert (ax.get_xlabel(), ax.get_ylabel()) == (label, "duration of a shot (µs)")
    assert tick in [each.get_text() for each in ax.get_xticklabels()]
    assert list(ax.lines[0].get_xdata()) == places
    assert ax.lines[0].get_label() == "qubit $T_2$ = 50 µs"


def test_values_with_no_order_and_users_text_are_drawn_as_they_are():
    axes = {"noise.cavity_t1": [1e-4, 2e-4, float("inf")], "state": [r"$\broken{$.npy", "fock:1"]}
    ax = qd.plot.sweep(table(**axes))
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert [each.get_text() for each in ax.get_xticklabels()] == ["100", "200", "inf"]
    assert len(ax.get_legend().texts) == 2


def test_long_names_do_not_run_into_one_another():
    states = ["fock:1", "coherent:0.5+0.5j", "cat:1", "squeezed:0.2", "thermal:0.1", "coherent:1"]
    ax = qd.plot.sweep(table(state=states, **{"noise.cavity_t1": [None, 1e-4]}))
    assert {text.get_rotation() for text in ax.get_xticklabels()} == {30}
    assert ax.lines[0].get_label() == "cavity $T_1$ = None"


def test_a_short_logarithmic_axis_has_numbers_enough_to_read_it_by():
    ax = qd.plot.sweep(table(**{"noise.cavity_t1": [12e-6, 1e-4, 7e-4], "state": ["fock:1"]}))
    assert {"20", "100", "500"} <= {text.get_text() for text in ax.get_xticklabels()}


def test_lines_of_one_colour_have_different_markers():
    ax = qd.plot.sweep(table(shots=range(1, 14), cutoff=range(2, 14)))
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 12
