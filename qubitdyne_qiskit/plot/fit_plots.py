"""The data's histograms beside those of the fitted state, with the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.tomography.joint_reconstruction import JointReconstruction
from ..analysis.tomography.reconstruction import FittedHistogram, Reconstruction
from ..model.checks import shown
from .style import EXACT, IDEAL

if TYPE_CHECKING:
    from ..analysis.calibration.result import Calibration

_MOST_PANELS = 24
_MOST_COLUMNS = 5
_MOST_BINS = 48
_ROUGH = 1.0  # a cat's fringes give about 0.2, and a comb 2 or more
_FEWEST_LUMPS = 5


def fit(fit: Reconstruction) -> Figure:
    """The data's histogram beside the fit's, for each angle, or for 24 of them if there are more.

    Under each are the residuals (seen − expected)/√expected, of which 95 % lie in the grey band if
    the model is right. Scanned phases are gathered into eight sectors, and heterodyne data show
    each axis.

    Returns:
        A figure whose axes are the histograms, and then their residuals.

    Example:
        >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
        >>> vacuum = qd.Quadratures(points)  # heterodyne
        >>> [ax.get_xlabel() for ax in qd.plot.fit(qd.reconstruct(vacuum, cutoff=3)).axes[2:]]
        ['real part', 'imaginary part']
    """
    histograms = sorted(check_fit(fit).histograms, key=lambda each: each.theta)
    panels = [(each, axis) for each in histograms for axis in range(1 + each.heterodyne)]
    chosen = np.unique(np.linspace(0, len(panels) - 1, _MOST_PANELS).round().astype(int))
    rows = -(-len(chosen) // _MOST_COLUMNS)
    columns = -(-len(chosen) // rows)

    figure = pyplot.figure(figsize=(3.0 * columns + 0.4, 2.9 * rows + 0.7), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    places = [divmod(place, columns) for place in range(len(chosen))]
    upper = [figure.add_subplot(grid[2 * row, column]) for row, column in places]
    largest = 3.5
    for ax, (row, column), index in zip(upper, places, chosen.tolist(), strict=True):
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=ax)
        largest = max(largest, _panel(ax, below, *panels[index]))
        if column == 0:
            ax.set_ylabel("probability density")
            below.set_ylabel("residual, σ")
    for below in figure.axes[len(upper) :]:
        below.set_ylim(-1.1 * largest, 1.1 * largest)
        below.yaxis.set_major_locator(MaxNLocator(4, integer=True, symmetric=True))
    handles, labels = upper[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    add_title(figure, "", fit)
    return figure


def _panel(ax: Axes, below: Axes, histogram: FittedHistogram, axis: int) -> float:
    """Draw one axis of a histogram, and return the size of its largest residual."""
    edges, seen, expected = _merged(histogram, axis)
    centres = (edges[1:] + edges[:-1]) / 2
    per_count = 1 / (histogram.shots * np.diff(edges))
    ax.stairs(expected * per_count, edges, fill=True, color=EXACT, alpha=0.35, label="fit")
    errors = np.sqrt(seen) * per_count
    ax.errorbar(centres, seen * per_count, errors, fmt="o", ms=2, lw=0.8, color=IDEAL, label="data")
    setting = "aimed" if histogram.of_strings else f"θ = {np.degrees(histogram.theta):.4g}°"
    ax.set_title(f"{setting}, {histogram.shots:,} samples", fontsize="medium")
    ax.set_ylim(bottom=0)
    ax.tick_params(labelbottom=False)

    # One count where a tenth is expected is no surprise, and should not look like one.
    residuals = (seen - expected) / np.sqrt(np.maximum(expected, 1))
    below.axhspan(-2, 2, color="0.9", linewidth=0)
    below.axhline(0, color=EXACT, linewidth=0.8)
    below.plot(centres, residuals, "o", ms=2, color=IDEAL)
    value = "string of bits" if histogram.of_strings else "value"
    below.set_xlabel(("real part", "imaginary part")[axis] if histogram.heterodyne else value)
    return float(abs(residuals).max())


def _merged(histogram: FittedHistogram, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, counts and expected counts along one axis, in few enough bins to be read."""
    edges = histogram.edges[axis]
    others = tuple(other for other in range(len(histogram.edges)) if other != axis)
    both = np.array([histogram.counts.sum(axis=others), histogram.expected.sum(axis=others)])
    filled = np.flatnonzero(both.max(axis=0) >= 1e-3 * both.max())
    both = both[:, filled[0] : filled[-1] + 1]
    edges = edges[filled[0] : filled[-1] + 2]
    lumps = None if histogram.of_strings else _lumps(both[1], edges)
    starts, edges = lumps or _even_groups(edges, histogram.shots)
    seen, expected = np.add.reduceat(both, starts, axis=1)
    return edges, seen, expected


def _even_groups(edges: np.ndarray, shots: int) -> tuple[np.ndarray, np.ndarray]:
    """The first bin of each group, and the groups' edges."""
    bins = len(edges) - 1
    wanted = min(1.2 * np.sqrt(shots) + 5, _MOST_BINS)
    starts = np.arange(0, bins, int(np.ceil(bins / wanted)))
    return starts, edges[np.append(starts, bins)]


def _lumps(expected: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The same, with a group for each lump, if the values of a short record come in lumps."""
    roughness = abs(np.diff(expected, 2)).sum() / expected.sum()
    falls = np.diff(expected) <= 0
    gaps = np.flatnonzero(falls[:-1] & ~falls[1:]) + 2
    if roughness < _ROUGH or len(gaps) < _FEWEST_LUMPS:
        return None
    starts = np.append(0, gaps)
    if np.ptp(np.diff(gaps)) > 1:
        return starts, edges[np.append(starts, -1)]
    # Evenly spaced lumps, whose spacing need not be a whole number of bins.
    centres = (edges[1:] + edges[:-1]) / 2
    sizes = np.add.reduceat(expected, starts)
    places = np.add.reduceat(expected * centres, starts) / np.maximum(sizes, 1e-300)
    spacing, first = np.polyfit(np.arange(len(starts)), places, 1, w=np.sqrt(sizes))
    return starts, first + spacing * (np.arange(len(starts) + 1) - 0.5)


# What every figure of a fit does: check what it was given, and say if it is in doubt.


def check_fit(fit: object) -> Reconstruction:
    if isinstance(fit, JointReconstruction):
        raise TypeError("this shows one cavity's fit; for two, use plot.reconstruction")
    if not isinstance(fit, Reconstruction):
        raise TypeError(f"fit must be what reconstruct returns, got {shown(fit)}")
    return fit


def add_title(
    figure: Figure, title: str, fit: Reconstruction | JointReconstruction | Calibration
) -> None:
    """A figure travels without the printed summary, so it must carry any warning itself."""
    doubted = "This fit is in doubt; print it to see why" if fit.doubts else ""
    lines = [title, "The data reject this fit" if fit.goodness.rejected else doubted]
    if text := "\n".join(filter(None, lines)):
        figure.suptitle(text, parse_math=False, fontsize="medium")
