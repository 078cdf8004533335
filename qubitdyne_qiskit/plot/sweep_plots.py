"""A swept quantity with its scatter over the repeats."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..model.checks import check_choice, shown
from ..studies.sweep_folders import Sweep
from .style import axes_or_new

_MOST_IN_LEGEND = 12
_UNITS = {
    "s": ("_t1", "_t2", "_tphi", "_time", "duration"),
    "rad": ("angle", "theta", ".step"),
    "Hz": (".kerr", ".chi", ".chi_e", ".chi_f", "device.coupling", "_detuning"),
}


def sweep(result: Sweep, y: str = "ks", x: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The mean of column `y` over the repeats, with a band of one standard deviation.

    `x` is the swept setting with the most values by default. The others get a line for each value.
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"result must be what sweep returns, got {shown(result)}")
    y = check_choice("y", y, [name for name in result.columns if name not in ("warnings", "error")])
    rows = [row for row in result.rows if row.get(y) is not None]
    longest = max(result.axes, key=lambda axis: len({row[axis] for row in rows}), default="repeat")
    x = check_choice("x", x or longest, result.columns)
    others = [axis for axis in result.axes if axis != (x if x in result.axes else longest)]
    lines: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        label = ", ".join(f"{axis} = {_text(row[axis])}" for axis in others)
        lines[label][row[x]].append(row[y])

    ax, numeric = axes_or_new(ax), all(type(row[x]) in (int, float) for row in rows)
    for label, groups in lines.items():
        keys = sorted(groups) if numeric else list(groups)
        places = keys if numeric else [_text(key) for key in keys]
        mean = np.array([np.mean(groups[key]) for key in keys])
        spread = [np.std(groups[key], ddof=1) if len(groups[key]) > 1 else 0 for key in keys]
        (line,) = ax.plot(places, mean, "o-" if numeric else "o", markersize=4, label=label)
        if not numeric:
            ax.vlines(places, mean - spread, mean + spread, color=line.get_color())
            continue
        ax.fill_between(
            places, mean - spread, mean + spread, color=line.get_color(), alpha=0.25, linewidth=0
        )
    if numeric and rows and 0 < 50 * min(row[x] for row in rows) < max(row[x] for row in rows):
        ax.set_xscale("log")
    ax.set(xlabel=_with_unit(x), ylabel=_with_unit(y))
    if others and 0 < len(lines) <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value).replace("$", r"\$")


def _with_unit(name: str) -> str:
    unit = next((unit for unit, endings in _UNITS.items() if name.endswith(endings)), None)
    return f"{_text(name)} ({unit})" if unit else _text(name)
