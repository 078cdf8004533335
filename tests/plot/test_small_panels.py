"""Plots in a journal's column, and the two planes of a Wigner function."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

import qubitdyne_qiskit as qd

CAT = qd.cat(1.5 + 0.5j)
COUPLING = qd.Coupling.constant(0.5, 12)


def compared(protocol):
    return qd.compare(qd.run(protocol, qd.coherent(0.8 + 0.4j), 300, seed=1))


def covariance():
    joint = qd.Joint([qd.Heterodyne(COUPLING)] * 3)
    return replace(qd.covariance(qd.run(joint, [qd.fock(0)] * 3, 300, seed=1)), doubts=("one",))


def swept():
    rows = [
        {"noise.cavity_t1": t1, "shots": shots, "ks": shots**-0.5 + 1e-6 / t1}
        for t1, shots in itertools.product((1e-4, 2e-4, 5e-4), (100, 10_000))
    ]
    return qd.Sweep(rows, ("noise.cavity_t1", "shots"))


WITH_COLOURS = {
    "wigner": (qd.plot.wigner, lambda: CAT, {}),
    "clipped wigner": (qd.plot.wigner, lambda: CAT, {"coordinates": "alpha", "limits": 0.3}),
    "matrix": (qd.plot.density_matrix, lambda: qd.cat(3), {"part": "phase"}),
    "joint matrix": (qd.plot.density_matrix, lambda: qd.two_mode_squeezed(0.4), {}),
    "plane": (qd.plot.histogram, lambda: compared(qd.Heterodyne(COUPLING)), {}),
    "covariance": (qd.plot.covariance, covariance, {}),
}
PLOTS = WITH_COLOURS | {
    "histogram": (qd.plot.histogram, lambda: compared(qd.Homodyne(COUPLING)), {}),
    "counts": (qd.plot.histogram, lambda: compared(qd.PhotonCounting(COUPLING)), {}),
    "cdf": (qd.plot.cdf, lambda: compared(qd.Homodyne(COUPLING)), {}),
    "sweep": (qd.plot.sweep, swept, {}),
}


def tick_boxes(axis):
    low, high = sorted(axis.get_view_interval())
    labels = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    return [label.get_window_extent() for place, label in labels if low <= place <= high]


def any_overlap(boxes):
    return any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("name", PLOTS)
def test_two_panels_fit_a_column(name):
    plot, make, options = PLOTS[name]
    figure, panels = pyplot.subplots(1, 2, figsize=(3.4, 1.7), layout="constrained")
    shown = make()
    for ax in panels:
        plot(shown, ax=ax, **options)
    figure.draw_without_rendering()

    wholes = [ax.get_tightbbox() for ax in figure.axes]
    assert not wholes[0].overlaps(wholes[1])
    for ax, whole in zip(figure.axes, wholes, strict=True):
        assert all(figure.bbox.padded(1).contains(*corner) for corner in whole.corners())
        assert not any_overlap(tick_boxes(ax.xaxis)) and not any_overlap(tick_boxes(ax.yaxis))
    for ax in panels:
        assert ax.bbox.width > 0.6 * figure.dpi and len(tick_boxes(ax.xaxis)) > 1
        notes = [each.get_window_extent() for each in (*ax.texts, ax.get_legend()) if each]
        assert all(ax.bbox.contains(*corner) for box in notes for corner in box.corners())
        assert not any_overlap(notes)
    if name in WITH_COLOURS:
        _, ax = pyplot.subplots()
        assert plot(shown, ax=ax, colorbar=False, **options).figure.axes == [ax]


@pytest.mark.parametrize("layout", ["constrained", "tight", None])
def test_a_colour_bar_is_as_high_as_its_plot(layout):
    figure, panels = pyplot.subplots(1, 2, figsize=(3.4, 2.6), layout=layout)
    qd.plot.wigner(CAT, ax=panels[0]).set_ylim(-2, 2)
    qd.plot.wigner(CAT, ax=panels[1], limits=0.1)  # with an arrowhead at each end
    figure.draw_without_rendering()
    for ax, bar in zip(panels, figure.axes[2:], strict=True):
        outline = bar.spines["outline"].get_path().get_extents(bar.transAxes)
        assert outline.intervaly == pytest.approx(ax.bbox.intervaly, abs=0.5)
        assert ax.bbox.x1 < outline.x0 < ax.bbox.x1 + 0.1 * ax.bbox.width
    assert not figure.axes[2].get_tightbbox().overlaps(panels[1].get_tightbbox())


def test_long_labels_fit_one_panel_in_a_column():
    for plot, shown in ((qd.plot.covariance, covariance()), (qd.plot.sweep, swept())):
        figure, ax = pyplot.subplots(figsize=(3.4, 2.3), layout="constrained")
        plot(shown, ax=ax)
        figure.draw_without_rendering()
        for text in filter(lambda each: each.get_text(), (ax.title, figure.axes[-1].yaxis.label)):
            assert all(figure.bbox.contains(*end) for end in text.get_window_extent().corners())


def drawn(ax):
    """The points of the plane, and W at them."""
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates()) @ [1, 1j]
    return (corners[1:, 1:] + corners[:-1, :-1]) / 2, np.asarray(mesh.get_array())


def test_both_planes_follow_the_closed_form():
    """A coherent state's Gaussian about β, and one photon's −(2/π)(1 − 4|α|²) exp(−2|α|²)."""
    beta = 0.9 - 0.5j
    ax = qd.plot.wigner(qd.coherent(beta), coordinates="alpha")
    alpha, values = drawn(ax)
    assert values == pytest.approx(2 / np.pi * np.exp(-2 * abs(alpha - beta) ** 2), abs=3e-4)
    assert values.sum() * abs(alpha[0, 1] - alpha[0, 0]) ** 2 == pytest.approx(1, abs=1e-3)
    assert ax.collections[0].get_clim() == pytest.approx((-2 / np.pi, 2 / np.pi))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Re α", "Im α")

    z, values = drawn(qd.plot.wigner(qd.coherent(beta)))
    assert values == pytest.approx(np.exp(-(abs(z - np.sqrt(2) * beta) ** 2)) / np.pi, abs=3e-4)

    alpha, values = drawn(qd.plot.wigner(qd.fock(1), coordinates="alpha", extent=2))
    size = abs(alpha) ** 2
    assert values == pytest.approx(-2 / np.pi * (1 - 4 * size) * np.exp(-2 * size), abs=1e-9)
    assert alpha.real.max() == pytest.approx(2)


def test_whole_figures_pass_the_options_on():
    record = qd.run(qd.Heterodyne(COUPLING), qd.fock(0), 2000, seed=1)
    assert len(qd.plot.record(record, colorbar=False).axes) == 3
    fit = qd.reconstruct(record, cutoff=3)
    figure = qd.plot.reconstruction(fit, resamples=0, coordinates="alpha", colorbar=False)
    assert [ax.get_xlabel() for ax in figure.axes] == ["Re α", "column n", "photon number"]
    with pytest.raises(ValueError, match="coordinates must be one of 'quadratures', 'alpha'"):
        qd.plot.wigner(CAT, coordinates="beta")
