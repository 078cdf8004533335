import io

import numpy as np
import pytest
from matplotlib import pyplot
from reference_values import RAMP

import qubitdyne_qiskit as qd

STATE = qd.coherent(1 - 0.5j)


def test_histogram_draws_both_laws_on_the_given_axes():
    record = qd.run(qd.Homodyne(RAMP, 1.0), STATE, 500, seed=1, noise=qd.Noise(cavity_t1=5e-5))
    ax = pyplot.subplots()[1]
    assert qd.plot.histogram(record, ax=ax, vacuum_variance=1) is ax
    means = {
        line.get_label(): np.average(line.get_xdata(), weights=line.get_ydata())
        for line in ax.lines
    }
    ideal = 2 * ((1 - 0.5j) * np.exp(-1j)).real
    assert means["ideal detector"] == pytest.approx(ideal, abs=5e-3)
    exact = qd.distribution(record.protocol, STATE, noise=record.noise, vacuum_variance=1)
    assert means["exact, this protocol"] == pytest.approx(exact.mean(), abs=5e-3)


@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne, qd.PhotonCounting])
def test_only_known_laws_are_drawn_and_labels_stay_text(kind):
    record = qd.run(kind(RAMP), STATE, 200, seed=1)
    bare = qd.Record.from_result(record.bits, record.protocol, backend=r"$\broken{$")
    for given, state, labels in ((record, None, 3), (bare, STATE, 2), (bare, None, 1)):
        figure = qd.plot.record(given, state)
        figure.savefig(io.BytesIO(), dpi=20)
        assert len(figure.axes[1].get_legend().texts) == labels


@pytest.mark.parametrize("name", ["histogram", "cdf"])
def test_a_list_is_sent_to_the_plot_that_takes_one(name):
    record = qd.Record.from_result(np.array([[0, 1]]), qd.Homodyne(qd.Coupling([0.1, 0.2])))
    with pytest.raises(TypeError, match=r"use plot\.record"):
        getattr(qd.plot, name)([record, record])


def test_the_titles_of_a_list_stay_apart():
    bits = np.random.default_rng(1).random((50, 4)) < 0.5
    protocols = qd.Homodyne(qd.Coupling.constant(0.3, 4)).at_angles(3)[1:]
    state = qd.coherent(-0.812345 - 0.612345j)
    figure = qd.plot.record([qd.Record.from_result(bits, each) for each in protocols], state)
    figure.draw_without_rendering()
    first, second = (ax.title.get_window_extent() for ax in figure.axes)
    assert first.x1 < second.x0
    assert [text.get_text() for text in figure.legends[0].texts] == ["samples", "ideal detector"]


def test_a_round_with_no_pulse_says_so():
    schedule = qd.Device.preset("flux").schedule(qd.PhotonCounting(qd.Coupling([0.0, 0.3])))
    with pytest.raises(ValueError, match="plays no pulse"):
        qd.plot.waveforms(schedule)


def test_a_stage_has_one_colour_in_every_timing_diagram():
    colours = {}
    for changes in ({"compensation": "echo"}, {"compensation": "none", "feedback_latency": 2e-7}):
        device = qd.Device.preset("flux", **changes)
        strip = qd.plot.waveforms(device.schedule(qd.Homodyne(qd.Coupling([0.2])))).axes[0]
        for bar, label in zip(strip.patches, strip.texts, strict=True):
            colours.setdefault(label.get_text(), set()).add(bar.get_facecolor()[:3])
    assert [len(colours[name]) for name in ("readout", "reset")] == [1, 1]
    assert colours["readout"] != colours["reset"]


def test_a_record_is_not_taken_for_readout_points():
    record = qd.Record.from_result(np.zeros((3, 1), bool), qd.Homodyne(qd.Coupling([0.3])))
    g, e = np.random.default_rng(1).normal(size=(2, 300, 2)) @ [1, 1j] + [[0], [5]]
    with pytest.raises(TypeError, match="complex numbers I"):
        qd.plot.discriminator(qd.Discriminator.fit(g, e), record)
