"""Several cavities: their samples' joint distributions, correlations and covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..analysis.distributions.comparison import JointComparison
from ..model.checks import shown
from .panels import NOTE_SIZE, add_colour_bar, fitted, is_small, name_ticks, size_of
from .style import EXACT, IDEAL, SAMPLES, axes_or_new, new_figure

if TYPE_CHECKING:
    from ..analysis.correlations.covariance import Covariance

_MOST_PAIRED = 6
_MOST_PATTERNS = 24
_MOST_WRITTEN = 6
_DIGIT = 0.7  # a digit's width with some margin, as a share of the type's size
_VISIBLE_BAR = 0.005
_BINS = 40
_LABELS = {
    "value": r"$J_{{{}}}$",
    "real": r"Re $J_{{{}}}$",
    "imag": r"Im $J_{{{}}}$",
    "count": r"$n_{{{}}}$",
}


def joint_figure(compared: JointComparison, colorbar: bool) -> Figure:
    """Counts as patterns; a few other columns pair by pair; and many as their correlations."""
    if compared.values.dtype.kind == "i":
        figure, axes = new_figure(1, 2, height=3.8)
        _patterns(axes[0, 0], compared.values)
        _correlations(axes[0, 1], compared, colorbar)
    elif compared.values.shape[1] <= _MOST_PAIRED:
        figure = _pairs(compared)
    else:
        figure, axes = new_figure(1, 1, 6.0, 5.2)
        _correlations(axes[0, 0], compared, colorbar)
    figure.suptitle(compared.title, parse_math=False, fontsize="medium", wrap=True)
    return figure


def _labels(compared: JointComparison) -> list[str]:
    parts = (column.split("_") for column in compared.protocol.columns)
    return [_LABELS[kind].format(cavity) for kind, cavity in parts]


def _edges(values: np.ndarray) -> np.ndarray:
    """Evenly spaced. Values on a lattice get a whole number of its points in each bin."""
    distinct = np.unique(values.round(9))
    if len(distinct) == 1:
        return distinct + np.array([-0.5, 0.5])
    step = np.diff(distinct).min()
    span = np.ptp(distinct)
    multiples = (distinct - distinct[0]) / step
    if span > 1000 * step or not np.allclose(multiples, multiples.round(), atol=1e-3):
        bins = int(np.clip(len(distinct) / 6, 10, _BINS))
        return np.linspace(distinct[0], distinct[-1], bins + 1) + np.linspace(-1e-6, 1e-6, bins + 1)
    width = step * np.ceil(span / step / _BINS)
    return np.arange(distinct[0] - step / 2, distinct[-1] + width, width)


def _pairs(compared: JointComparison) -> Figure:
    columns = compared.values.T
    count = len(columns)
    side = max(7.2 / count, 1.6) if count > 2 else 2.8
    figure, axes = new_figure(count, count, side, side)
    edges = [_edges(each) for each in columns]
    labels = _labels(compared)
    exact = None if compared.exact is None else compared.exact.covariance()
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        along = edges[column]
        if column == row:
            heights, _ = np.histogram(columns[row], along, density=True)
            ax.stairs(heights, along, fill=True, color=SAMPLES)
            if compared.marginals:
                shares = np.diff(compared.marginals[row].cdf(along))
                ax.stairs(shares / np.diff(along), along, color=EXACT, linewidth=1.3)
            ax.set_yticks([])
            ax.spines[["left", "top", "right"]].set_visible(False)
        else:
            table, *_ = np.histogram2d(columns[row], columns[column], [edges[row], along])
            shading = PowerNorm(0.6, vmin=0)
            ax.pcolormesh(along, edges[row], table, cmap="Blues", norm=shading, rasterized=True)
            if exact is not None:
                pair = [column, row]
                centre = [compared.marginals[k].mean() for k in pair]
                ax.plot(*_ellipse(centre, exact[np.ix_(pair, pair)]), color=EXACT, linewidth=1.3)
            ax.set(ylim=edges[row][[0, -1]], ylabel="" if column else labels[row])
            ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.set(xlim=along[[0, -1]], xlabel=labels[column] if row == count - 1 else "")
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
    keys = [Patch(color=SAMPLES, label="samples")]
    if exact is not None:
        label = "exact distribution, and the\nexact covariance at 2σ"
        keys.append(Line2D([], [], color=EXACT, label=label))  # type: ignore[arg-type]
    figure.legend(handles=keys, loc="upper right", bbox_to_anchor=(0.98, 0.88), frameon=False)
    return figure


def _ellipse(centre: Sequence[float], matrix: np.ndarray) -> np.ndarray:
    """The points at two standard deviations, with shape (2, points)."""
    variances, axes = np.linalg.eigh(matrix)
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = np.array([np.cos(angles), np.sin(angles)])
    return np.array(centre)[:, None] + 2 * axes * np.sqrt(abs(variances)) @ circle


def _patterns(ax: Axes, counts: np.ndarray) -> None:
    """The likeliest patterns, and for two cavities all of the usual total, to show a dip."""
    patterns, repeats = np.unique(counts, axis=0, return_counts=True)
    seen = dict(zip(map(tuple, patterns.tolist()), repeats.tolist(), strict=True))
    likeliest = sorted(seen, key=seen.__getitem__, reverse=True)[:_MOST_PATTERNS]
    visible = {each for each in likeliest if seen[each] >= _VISIBLE_BAR * repeats.max()}
    if counts.shape[1] == 2:
        usual = int(np.bincount(counts.sum(axis=1)).argmax())
        visible |= {(k, usual - k) for k in range(usual + 1)}
    drawn = sorted(visible, key=lambda pattern: (sum(pattern), pattern))
    shares = np.array([seen.get(pattern, 0) for pattern in drawn]) / len(counts)
    errors = np.sqrt(shares * (1 - shares) / len(counts))
    ax.bar(range(len(drawn)), shares, yerr=errors, color=SAMPLES, ecolor=IDEAL)
    names = [",".join(map(str, pattern)) for pattern in drawn]
    is_crowded = len(drawn) * (len(names[0]) + 2) > 50
    ax.set_xticks(range(len(drawn)), names, rotation=90 * is_crowded, fontsize="small")
    label = "photons counted in cavity 0, 1" + ", ..." * (counts.shape[1] > 2)
    if not visible >= seen.keys():
        label += f"\n(rarer patterns make up {1 - shares.sum():.1%})"
    ax.set(xlabel=label, ylabel="share of the shots")


def _correlations(ax: Axes, compared: JointComparison, colorbar: bool) -> None:
    matrix = np.atleast_2d(np.cov(compared.values.T, bias=True))
    spreads = np.sqrt(np.where(matrix.diagonal() > 1e-12, matrix.diagonal(), np.nan))
    correlation = matrix / np.outer(spreads, spreads)
    texts = [[f"{round(x, 2) + 0:.2f}".replace("nan", "") for x in row] for row in correlation]
    image = _heat_map(ax, correlation, 1.0, _labels(compared))
    if colorbar:
        add_colour_bar(ax, image, "correlation of the samples", "corr.")
    _write_entries(ax, correlation, texts)


def _heat_map(ax: Axes, matrix: np.ndarray, top: float, names: Sequence[str]) -> AxesImage:
    """A symmetric matrix in colours between ±`top`."""
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-top, vmax=top)
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, range(len(names)), names)
    ax.tick_params(axis="x", labelrotation=90 * (len(names) > (4 if is_small(ax) else 8)))
    return image


def _write_entries(ax: Axes, matrix: np.ndarray, texts: Sequence[Sequence[str]]) -> None:
    """Into a heat map's cells, if they are few and can hold legible type."""
    letters = max(len(line) for row in texts for text in row for line in text.split("\n"))
    largest = min(size_of(ax)) / len(matrix) / (_DIGIT * max(letters, 1))
    if len(matrix) > _MOST_WRITTEN or largest < NOTE_SIZE:
        return
    usual = FontProperties(size="small" if len(matrix) <= 4 else "x-small").get_size_in_points()
    _, top = ax.images[-1].get_clim()
    for (i, j), value in np.ndenumerate(matrix):
        colour = "white" if abs(value) > 0.6 * top else IDEAL
        text = texts[i][j].replace("-", "−")
        ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=min(usual, largest))


# The covariance matrix of several cavities.


def covariance(measured: Covariance, *, ax: Axes | None = None, colorbar: bool = True) -> Axes:
    """The covariance matrix, with each entry and its error written in for up to three cavities.

    Axes that are too small for legible numbers show the colours alone.

    Args:
        measured: What `covariance` returned.
        ax: Where; the default is a new figure.
        colorbar: Whether to draw one.

    Returns:
        The axes. Their title says so if the result is in doubt.

    Example:
        >>> joint = qd.Joint([qd.Heterodyne(qd.Coupling.constant(0.5, 16))] * 2)
        >>> measured = qd.covariance(qd.run(joint, [qd.fock(0)] * 2, 500, seed=1))
        >>> len(qd.plot.covariance(measured).texts)
        16
    """
    from ..analysis.correlations.covariance import Covariance  # a run's figure does not need it

    if not isinstance(measured, Covariance):
        raise TypeError(f"measured must be what covariance returns, got {shown(measured)}")
    ax = axes_or_new(ax)
    texts = [
        [f"{round(value, 3) + 0:.3f}\n±{error:.3f}" for value, error in zip(*row, strict=True)]
        for row in zip(measured.matrix, measured.errors, strict=True)
    ]
    names = [rf"${name[0]}_{{{name[1:]}}}$" for name in measured.names]
    label = f"covariance (the vacuum's variance is {measured.vacuum_variance:g})"
    image = _heat_map(ax, measured.matrix, abs(measured.matrix).max(), names)
    if colorbar:
        add_colour_bar(ax, image, label, "cov.")
    _write_entries(ax, measured.matrix, texts)
    for edge in np.arange(1.5, len(names) - 1, 2):
        ax.axhline(edge, color=IDEAL, linewidth=0.6)
        ax.axvline(edge, color=IDEAL, linewidth=0.6)
    if measured.doubts:
        title = "In doubt" if is_small(ax) else "This result is in doubt;\nprint it to see why"
        ax.set_title(title, fontsize="medium")
    return fitted(ax)
