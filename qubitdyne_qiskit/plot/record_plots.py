"""A record's samples beside the exact distribution and the ideal detector's."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..analysis.distributions.comparison import Comparison, JointComparison, compare
from ..analysis.distributions.densities import AnyDistribution, ComplexDistribution, Distribution
from ..model.checks import as_list, check_choice, check_integer
from ..model.joint_states import JointStateLike
from ..model.states import StateLike
from ..protocols.interface import LOG_SCORE, PHOTON_NUMBER
from ..protocols.joint import JointNoiseLike
from ..protocols.weights import FilterChoice
from ..records.joint_record import JointRecord
from ..records.record import Record
from .joint_plots import joint_figure
from .panels import NOTE_SIZE, add_colour_bar, add_legend, fitted, is_small, whole_ticks
from .style import EXACT, IDEAL, SAMPLES, axes_or_new, new_figure

_CURVE_POINTS = 600
_CONTOUR_POINTS = 121
_CONTOUR_SHARES = np.array([0.1, 0.6])  # of the ideal density's peak
_MOST_PANELS = 48
_MOST_BINS = 5000
_PANEL_TITLE_WIDTH = 42
# Keyword arguments for Matplotlib.
_EXACT_LINE: dict[str, Any] = {"color": EXACT, "linewidth": 1.6, "label": "exact, this protocol"}
_IDEAL_LINE: dict[str, Any] = {
    "color": IDEAL,
    "linewidth": 1.2,
    "linestyle": "--",
    "label": "ideal detector",
}
_BRIEF = {_EXACT_LINE["label"]: "exact", _IDEAL_LINE["label"]: "ideal"}


class CompareOptions(TypedDict, total=False):
    """The keyword arguments of `compare`."""

    noise: JointNoiseLike
    filter: FilterChoice
    vacuum_variance: float


class _Part(NamedTuple):
    """Real values, or one part of complex ones, with their distributions and their axis label."""

    values: np.ndarray
    exact: Distribution | None
    ideal: Distribution | None
    label: str

    @property
    def span(self) -> tuple[float, float]:
        """A range that holds the samples and nearly all of the ideal distribution."""
        ends = [self.values.min(), self.values.max()]
        if self.ideal is not None:
            ends.extend(self.ideal.quantile([1e-4, 1 - 1e-4]))
        margin = 0.03 * np.ptp(ends) or 0.5
        return min(ends) - margin, max(ends) + margin


def record(
    record: Record | Comparison | JointRecord | JointComparison | Sequence[Record | Comparison],
    state: JointStateLike | None = None,
    *,
    colorbar: bool = True,
    **options: Unpack[CompareOptions],
) -> Figure:
    """A record's histogram and cumulative distribution, with the exact and the ideal distribution.

    The gap between the two distributions is the protocol's bias; the rest is shot noise.

    Args:
        record: The record, or what `compare` made of it. A list gives a histogram of each.
        state: The state to compare with. The default is the record's own.
        colorbar: Whether a panel in colours has one.
        **options: `noise`, `filter` and `vacuum_variance`, as for `compare`.

    Returns:
        A figure of two panels; for heterodyne, of the plane and its two marginals. For several
        cavities: the patterns of counts, or every pair of up to six values, or else their
        correlations. `record.reduced([j, k])` picks some. Its title says so if a record has doubts.

    Example:
        >>> record = qd.run(qd.Homodyne(qd.Coupling.constant(0.4, 20)), qd.fock(1), 200, seed=1)
        >>> len(qd.plot.record(record).axes)
        2
    """
    if isinstance(record, list | tuple):
        figure = _panels(record, state, options, colorbar)
    elif isinstance(compared := _any_compared(record, state, options), JointComparison):
        figure = joint_figure(compared, colorbar)
    else:
        figure = _one_figure(compared, colorbar)
    # A figure travels without the record, so it must carry any warning itself.
    if any(getattr(each, "doubts", ()) for each in as_list(record)):
        lines = [figure.get_suptitle(), "These data are in doubt; print them to see why"]
        title = "\n".join(filter(None, lines))
        figure.suptitle(title, parse_math=False, fontsize="medium", wrap=True)
    return figure


def _one_figure(compared: Comparison, colorbar: bool) -> Figure:
    if np.iscomplexobj(compared.values):
        figure, axes = new_figure(1, 3, width=4.0)
        for ax, part in zip(axes[0, 1:], ("real", "imag"), strict=True):
            _line_histogram(ax, _part(compared, part), None)
    else:
        figure, axes = new_figure(1, 2)
        cdf(compared, ax=axes[0, 1])
    histogram(compared, ax=axes[0, 0], colorbar=colorbar)
    figure.suptitle(_title(compared), parse_math=False, fontsize="medium")
    return figure


def _title(compared: Comparison) -> str:
    """A figure has Greek letters, and units."""
    return re.sub(r" at theta = (\S+):", r" at θ = \1 rad:", compared.title)


def _panel_title(compared: Comparison) -> str:
    what, _, how = _title(compared).rpartition(": ")
    if len(what) > _PANEL_TITLE_WIDTH:
        what = what.replace(" at θ", "\nat θ")
    return "\n".join(textwrap.fill(line, _PANEL_TITLE_WIDTH) for line in (*what.split("\n"), how))


def _panels(
    records: Sequence[Record | Comparison],
    state: JointStateLike | None,
    options: CompareOptions,
    colorbar: bool,
) -> Figure:
    """A histogram of each. Those of one kind of protocol have the same axes, to be compared."""
    count = check_integer("the number of records", len(records), 1, _MOST_PANELS)
    if any(isinstance(each, JointRecord | JointComparison) for each in records):
        raise TypeError("records of several cavities take a figure each; plot them one by one")
    comparisons = [_compared(each, state, options) for each in records]
    rows = -(-count // 4)
    figure, axes = new_figure(rows, -(-count // rows), 3.3, 2.9)
    for ax in axes.flat[count:]:
        ax.remove()
    keys: dict[str, Artist] = {}
    for ax, compared in zip(axes.flat, comparisons, strict=False):
        histogram(compared, ax=ax, colorbar=colorbar)
        ax.set_title(_panel_title(compared), parse_math=False, fontsize="small")
        if legend := ax.get_legend():  # in so small a panel it would cover the data
            for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
                if handle is not None:
                    keys.setdefault(text.get_text(), handle)
            legend.remove()
    if keys:
        across = 3 if count > 1 else 1
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=across, frameon=False)
    if len({each.protocol.kind for each in comparisons}) == 1:
        limits = np.array([(ax.get_xlim(), ax.get_ylim()) for ax in axes.flat[:count]])
        for ax in axes.flat[:count]:
            ax.set_xlim(limits[:, 0].min(), limits[:, 0].max())
            ax.set_ylim(limits[:, 1].min(), limits[:, 1].max())
    return figure


def histogram(
    record: Record | Comparison,
    state: StateLike | None = None,
    *,
    ax: Axes | None = None,
    bins: int | None = None,
    colorbar: bool = True,
    **options: Unpack[CompareOptions],
) -> Axes:
    """The values' histogram and both distributions; for heterodyne, contours in the plane.

    The arguments are those of `record`; `bins` is the number of bins along an axis.

    Returns:
        The axes: `ax`, or those of a new figure.

    Example:
        >>> protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 30))
        >>> qd.plot.histogram(qd.run(protocol, qd.fock(1), 200, seed=1)).get_xlabel()
        'photons counted'
    """
    bins = check_integer("bins", bins, 1, _MOST_BINS) if bins else None
    compared = _compared(record, state, options)
    ax = axes_or_new(ax)
    if np.iscomplexobj(compared.values):
        _plane_histogram(ax, compared, bins, colorbar)
    elif compared.protocol.measures != PHOTON_NUMBER:
        _line_histogram(ax, _part(compared), bins)
    else:
        _count_histogram(ax, _part(compared))
    return fitted(ax)


def cdf(
    record: Record | Comparison,
    state: StateLike | None = None,
    *,
    ax: Axes | None = None,
    part: str = "real",
    **options: Unpack[CompareOptions],
) -> Axes:
    """P(J ≤ x) of the values and of both distributions, with the KS distances between them.

    The arguments are those of `record`; for heterodyne, `part` is "real" or "imag", and the
    distances are those of whichever part is further off.

    Returns:
        The axes: `ax`, or those of a new figure.

    Example:
        >>> record = qd.run(qd.Homodyne(qd.Coupling.constant(0.4, 20)), qd.fock(1), 200, seed=1)
        >>> [line.get_label() for line in qd.plot.cdf(record).lines]
        ['samples', 'exact, this protocol', 'ideal detector']
    """
    compared = _compared(record, state, options)
    shown = _part(compared, check_choice("part", part, ("real", "imag")))
    x = np.linspace(*shown.span, 4 * _CURVE_POINTS)
    share_below = np.searchsorted(np.sort(shown.values), x, side="right") / len(shown.values)
    ax = axes_or_new(ax)
    ax.plot(x, share_below, color=SAMPLES, linewidth=4, label="samples")
    for distribution, line in ((shown.exact, _EXACT_LINE), (shown.ideal, _IDEAL_LINE)):
        if distribution is not None:
            ax.plot(x, distribution.cdf(x), **line)
    _write_distances(ax, compared)
    ax.set(xlabel=shown.label, ylabel="cumulative probability")
    ax.set_ylim(-0.02, 1.7 if is_small(ax) else 1.34)  # with room for the distances
    ax.set_yticks(np.linspace(0, 1, 3 if is_small(ax) else 6))
    has_long_tail = compared.protocol.measures == LOG_SCORE
    rises_late = is_small(ax) and share_below[len(x) // 2] < 0.4
    _legend(ax, "center left" if has_long_tail or rises_late else "lower right")
    return fitted(ax)


def _write_distances(ax: Axes, compared: Comparison) -> None:
    name = "KS (worse part)" if np.iscomplexobj(compared.values) else "KS"
    distances = compared.distances.items()
    lines = [f"{name}, {pair}: {ks:.3f}" for pair, ks in distances]
    if lines and is_small(ax):
        lines = [name, *(f"{pair.replace(' to ', '–')} {ks:.3f}" for pair, ks in distances)]
    size = NOTE_SIZE if is_small(ax) else "small"
    ax.text(0.03, 0.97, "\n".join(lines), transform=ax.transAxes, va="top", fontsize=size)


def _legend(ax: Axes, place: str, keys: Sequence[Artist] = ()) -> None:
    """Small axes have room for one word of each label."""
    keys = keys or ax.get_legend_handles_labels()[0]
    labels = [str(each.get_label()) for each in keys]
    if is_small(ax):
        labels = [_BRIEF.get(each, each) for each in labels]
    add_legend(ax, handles=keys, labels=labels, loc=place)


def _compared(
    given: Record | Comparison, state: JointStateLike | None, options: CompareOptions
) -> Comparison:
    if isinstance(given, JointRecord | JointComparison):
        raise TypeError("this shows one cavity; give record.cavities[k], or use plot.record")
    if isinstance(given, list | tuple):
        raise TypeError("this shows one record; give one of the list, or use plot.record")
    return _any_compared(given, state, options)


def _any_compared(given: Any, state: Any, options: CompareOptions) -> Any:
    """A `Comparison`, or for several cavities a `JointComparison`."""
    if not isinstance(given, Comparison | JointComparison):
        return compare(given, state, **options)
    if state is not None or options:
        raise ValueError("a Comparison is already made; give state and options to compare()")
    return given


def _part(compared: Comparison, part: str = "real") -> _Part:
    values = compared.values
    exact = _real_part(compared.exact, part)
    ideal = _real_part(compared.ideal, part)
    if np.iscomplexobj(values):
        label = ("Re" if part == "real" else "Im") + r" $J_\mathrm{het}$"
        values = values.real if part == "real" else values.imag
    elif compared.protocol.measures == LOG_SCORE:
        label = "log score"
    elif not compared.protocol.has_phase:
        label = "photons counted" if values.dtype.kind == "i" else "photon number, corrected"
    elif compared.protocol.weights() is None:
        label = r"estimate of $x_\theta$"
    else:
        label = r"$J_\mathrm{hom}$"
    return _Part(values, exact, ideal, label)


def _real_part(distribution: AnyDistribution | None, part: str) -> Distribution | None:
    if isinstance(distribution, ComplexDistribution):
        return distribution.real if part == "real" else distribution.imag
    return distribution


def _line_histogram(ax: Axes, part: _Part, bins: int | None) -> None:
    bins = bins or int(np.clip(4 * len(part.values) ** (1 / 3), 15, 120))
    edges = np.linspace(*part.span, bins + 1)
    heights, _ = np.histogram(part.values, edges, density=True)
    ax.stairs(heights, edges, fill=True, color=SAMPLES, label="samples")
    x = np.linspace(edges[0], edges[-1], _CURVE_POINTS)
    if part.exact is not None:
        density = part.exact.pdf(x)
        is_smooth = abs(np.diff(density, 2)).max() < 0.02 * density.max()
        if part.exact.atoms is None and is_smooth:
            ax.plot(x, density, **_EXACT_LINE)
        else:  # a lumpy distribution is comparable only on the samples' own bins
            ax.stairs(np.diff(part.exact.cdf(edges)) / np.diff(edges), edges, **_EXACT_LINE)
    if part.ideal is not None:
        ax.plot(x, part.ideal.pdf(x), **_IDEAL_LINE)
    _finish_histogram(ax, part.label, "probability density")


def _count_histogram(ax: Axes, part: _Part) -> None:
    """A bar for each value. Corrected counts are evenly spaced too, but are not whole numbers."""
    low, high = part.span
    markers = {"linestyle": "none", "markersize": 3 if is_small(ax) else None}
    places, counts = np.unique(part.values.round(9), return_counts=True)
    ax.bar(places, counts / len(part.values), color=SAMPLES, label="samples")
    if part.exact is not None and part.exact.atoms is not None:
        values, probabilities = part.exact.atoms
        near = (low - 1 <= values) & (values <= high + 1)
        dots: dict[str, Any] = _EXACT_LINE | markers | {"marker": "o"}
        ax.plot(values[near], probabilities[near], **dots)
    if part.ideal is not None:
        n = np.arange(int(high) + 2)
        crosses: dict[str, Any] = _IDEAL_LINE | markers | {"marker": "x"}
        ax.plot(n, part.ideal.pdf(n), **crosses)
    ax.xaxis.set_major_locator(whole_ticks())
    _finish_histogram(ax, part.label, "probability")


def _finish_histogram(ax: Axes, xlabel: str, ylabel: str) -> None:
    _, top = ax.get_ylim()
    with_legend = 1.45 if is_small(ax) else 1.32
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, with_legend * top))
    _legend(ax, "upper right")


def _plane_histogram(ax: Axes, compared: Comparison, bins: int | None, colorbar: bool) -> None:
    real = _part(compared, "real")
    imag = _part(compared, "imag")
    reach = np.abs([real.span, imag.span]).max()
    bins = bins or int(np.clip(4 * len(real.values) ** 0.25, 15, 90))
    edges = np.linspace(-reach, reach, bins + 1)
    heights, _, _ = np.histogram2d(imag.values, real.values, edges, density=True)
    mesh = ax.pcolormesh(edges, edges, heights, cmap="Blues", rasterized=True)
    if colorbar:
        add_colour_bar(ax, mesh, "density in the plane", "pdf")
    ax.set(xlabel=real.label, ylabel=imag.label, aspect="equal")
    if compared.ideal is None:
        return
    x = np.linspace(-reach, reach, _CONTOUR_POINTS)
    densities = [
        (distribution.pdf(x, x[:, None]), line)
        for distribution, line in ((compared.exact, _EXACT_LINE), (compared.ideal, _IDEAL_LINE))
        if isinstance(distribution, ComplexDistribution)
    ]
    ideal_density, _ = densities[-1]
    levels = ideal_density.max() * _CONTOUR_SHARES
    for density, line in densities:
        dashes = line.get("linestyle", "-")
        ax.contour(x, x, density, levels, linewidths=1, colors=line["color"], linestyles=dashes)
    keys = [Line2D([], [], **line) for _, line in densities]
    is_in_the_way = is_small(ax) and real.values.mean() + imag.values.mean() > 0
    _legend(ax, "lower left" if is_in_the_way else "upper right", keys)
