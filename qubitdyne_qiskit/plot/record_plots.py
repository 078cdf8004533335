"""A record's samples beside the exact law and the ideal detector's."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..analysis.comparison import Comparison, compare
from ..analysis.laws import Distribution
from ..records.record import Record
from .style import EXACT, IDEAL, SAMPLES, axes_or_new, new_figure

_CURVE_POINTS = 600
_EXACT_LINE: dict[str, Any] = {"color": EXACT, "linewidth": 1.6, "label": "exact, this protocol"}
_IDEAL_LINE: dict[str, Any] = {
    "color": IDEAL,
    "linewidth": 1.2,
    "linestyle": "--",
    "label": "ideal detector",
}


def record(record: Record | Comparison, state: Any = None, **options: Any) -> Figure:
    """A record's histogram and cumulative distribution, with the exact and the ideal law.

    The gap between the two laws is the protocol's bias; the rest is shot noise.

    Args:
        record: The record, or what `compare` made of it.
        state: The state to compare with. The default is the record's own.
        **options: `noise`, `filter` and `vacuum_variance`, as for `compare`.
    """
    compared = _compared(record, state, options)
    if np.iscomplexobj(compared.values):
        figure, axes = new_figure(1, 3, width=4.0)
        for ax, part in zip(axes[0, 1:], ("real", "imag"), strict=True):
            _line_histogram(ax, *_part(compared, part), None)
            ax.set_xlabel(_value_label(compared, part))
            _legend(ax)
    else:
        figure, axes = new_figure(1, 2)
        cdf(compared, ax=axes[0, 1])
    histogram(compared, ax=axes[0, 0])
    figure.suptitle(compared.title, parse_math=False, fontsize="medium")
    return figure


def histogram(
    record: Record | Comparison,
    state: Any = None,
    *,
    ax: Axes | None = None,
    bins: int | None = None,
    **options: Any,
) -> Axes:
    """The values' histogram with both laws; for heterodyne, in the plane with their contours.

    The arguments are those of `record`; `bins` is the number of bins along an axis.
    """
    compared, ax = _compared(record, state, options), axes_or_new(ax)
    if np.iscomplexobj(compared.values):
        _plane_histogram(ax, compared, bins)
        return ax
    if compared.values.dtype.kind == "i":
        _count_histogram(ax, compared)
    else:
        _line_histogram(ax, compared.values, compared.exact, compared.ideal, bins)
    ax.set_xlabel(_value_label(compared))
    _legend(ax)
    return ax


def cdf(
    record: Record | Comparison,
    state: Any = None,
    *,
    ax: Axes | None = None,
    part: str = "real",
    **options: Any,
) -> Axes:
    """The values' cumulative distribution with both laws, and the KS distances to them.

    The arguments are those of `record`; for heterodyne, `part` is "real" or "imag".
    """
    compared, ax = _compared(record, state, options), axes_or_new(ax)
    values, exact, ideal = _part(compared, part)
    x = np.linspace(*_span(values, ideal), 4 * _CURVE_POINTS)
    below = np.searchsorted(np.sort(values), x, side="right") / len(values)
    ax.plot(x, below, color=SAMPLES, linewidth=4, label="samples")
    for law, line in ((exact, _EXACT_LINE), (ideal, _IDEAL_LINE)):
        if law is not None:
            ax.plot(x, law.cdf(x), **line)
    distances = "\n".join(f"KS, {pair}: {ks:.3f}" for pair, ks in compared.distances.items())
    ax.text(0.03, 0.97, distances, transform=ax.transAxes, va="top", fontsize="small")
    ax.set(xlabel=_value_label(compared, part), ylabel="cumulative probability", ylim=(-0.02, 1.25))
    ax.set_yticks(np.linspace(0, 1, 6))
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    return ax


def _compared(given: Record | Comparison, state: Any, options: dict[str, Any]) -> Comparison:
    if not isinstance(given, Comparison):
        return compare(given, state, **options)
    if state is not None or options:
        raise ValueError("a Comparison is already made; give state and options to compare()")
    return given


def _part(compared: Comparison, part: str) -> tuple[np.ndarray, Any, Any]:
    if part not in ("real", "imag"):
        raise ValueError(f"part must be 'real' or 'imag', got {part!r}")
    whole = (compared.values, compared.exact, compared.ideal)
    if not np.iscomplexobj(compared.values):
        return whole
    return getattr(whole[0], part), getattr(whole[1], part, None), getattr(whole[2], part, None)


def _value_label(compared: Comparison, part: str = "real") -> str:
    if np.iscomplexobj(compared.values):
        return ("Re" if part == "real" else "Im") + r" $J_\mathrm{het}$"
    if "phase estimation" in compared.title.partition(" of ")[0]:
        return r"estimate of $x_\theta$"
    return "photons counted" if compared.values.dtype.kind == "i" else r"$J_\mathrm{hom}$"


def _span(values: np.ndarray, ideal: Distribution | None) -> tuple[float, float]:
    ends = [values.min(), values.max(), *(ideal.quantile([1e-4, 1 - 1e-4]) if ideal else ())]
    margin = 0.03 * np.ptp(ends) or 0.5
    return min(ends) - margin, max(ends) + margin


def _legend(ax: Axes) -> None:
    ax.set_ylim(0, 1.32 * ax.get_ylim()[1])
    ax.legend(loc="upper right", frameon=False, fontsize="small")


def _line_histogram(ax: Axes, values: np.ndarray, exact: Any, ideal: Any, bins: int | None) -> None:
    span = _span(values, ideal)
    edges = np.linspace(*span, 1 + (bins or int(np.clip(4 * len(values) ** (1 / 3), 15, 120))))
    heights = np.histogram(values, edges, density=True)[0]
    ax.stairs(heights, edges, fill=True, color=SAMPLES, label="samples")
    x = np.linspace(*span, _CURVE_POINTS)
    if exact is not None:
        density = exact.pdf(x)
        if exact.atoms is None and abs(np.diff(density, 2)).max() < 0.02 * density.max():
            ax.plot(x, density, **_EXACT_LINE)
        else:  # a lumpy law is comparable only on the samples' own bins
            ax.stairs(np.diff(exact.cdf(edges)) / np.diff(edges), edges, **_EXACT_LINE)
    if ideal is not None:
        ax.plot(x, ideal.pdf(x), **_IDEAL_LINE)
    ax.set_ylabel("probability density")


def _count_histogram(ax: Axes, compared: Comparison) -> None:
    n = np.arange(int(_span(compared.values, compared.ideal)[1]) + 2)
    shares = np.bincount(compared.values, minlength=len(n)) / len(compared.values)
    ax.bar(n, shares, color=SAMPLES, label="samples")
    for law, line, marker in (
        (compared.exact, _EXACT_LINE, "o"),
        (compared.ideal, _IDEAL_LINE, "x"),
    ):
        if law is not None:
            points: dict[str, Any] = line | {"linestyle": "none", "marker": marker}
            ax.plot(n, law.pdf(n), **points)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel("probability")


def _plane_histogram(ax: Axes, compared: Comparison, bins: int | None) -> None:
    values = compared.values
    spans = [_span(*_part(compared, part)[::2]) for part in ("real", "imag")]
    reach = np.abs(spans).max()
    edges = np.linspace(-reach, reach, 1 + (bins or int(np.clip(4 * len(values) ** 0.25, 15, 90))))
    heights = np.histogram2d(values.imag, values.real, edges, density=True)[0]
    mesh = ax.pcolormesh(edges, edges, heights, cmap="Blues", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.85)
    x, keys = np.linspace(-reach, reach, 121), []
    for law, line in ((compared.exact, _EXACT_LINE), (compared.ideal, _IDEAL_LINE)):
        if law is not None:
            levels = compared.ideal.pdf(x, x[:, None]).max() * np.array([0.1, 0.6])
            style = {"colors": line["color"], "linestyles": line.get("linestyle", "-")}
            ax.contour(x, x, law.pdf(x, x[:, None]), levels, linewidths=1, **style)
            keys.append(Line2D([], [], **line))
    if keys:
        ax.legend(handles=keys, loc="upper right", frameon=False, fontsize="small")
    ax.set(xlabel=_value_label(compared), ylabel=_value_label(compared, "imag"), aspect="equal")
