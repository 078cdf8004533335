"""A swept quantity with its scatter over the repeats."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    NullFormatter,
    StrMethodFormatter,
)

from ..model.checks import check_choice, shown
from ..model.round_models import Noise
from ..pulse.devices.presets import device_parameters
from ..studies.sweep_folders import NOTES, Row, Sweep
from .panels import NOTE_SIZE, add_legend, fitted, is_small, size_of, whole_ticks
from .style import axes_or_new, literal

_MOST_IN_LEGEND = 12
_MARKERS = "osD^v"  # one for each round of the ten colours
_WIDEST_ROW_OF_NAMES = 48
_RATIO_FOR_LOG_SCALE = 50

_Line: TypeAlias = dict[Any, list[float]]
"""For each place along a line, the values of the repeats."""


def sweep(result: Sweep, y: str = "ks", x: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The mean of a column over the repeats, with a band of one standard deviation.

    Args:
        result: What `qubitdyne_qiskit.sweep` or `load_sweep` returned.
        y: The column to draw.
        x: The column to draw it against. The default is the swept setting with the most values.
            The other swept settings get a line for each combination of theirs.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes. Their data are in seconds, hertz and radians, as in the table, whichever unit the
        ticks are labelled in.

    Example:
        >>> experiment = qd.Experiment(state="fock:1", sweep={"noise.detuning": ["10 Hz", "20 Hz"]})
        >>> result = qd.sweep(experiment, "detuning", progress=False)
        >>> qd.plot.sweep(result, "efficiency").get_xlabel()
        'detuning (Hz)'
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"result must be what sweep returns, got {shown(result)}")
    y = check_choice("y", y, [name for name in result.columns if name not in NOTES])
    rows = [row for row in result.rows if row.get(y) is not None]
    longest = max(result.axes, key=lambda axis: len({row[axis] for row in rows}), default="repeat")
    x = check_choice("x", x or longest, result.columns)
    along = x if x in result.axes else longest  # a measured x stands in for the longest axis
    others = [axis for axis in result.axes if axis != along]
    labels = _labels(rows, [x, y, *others])
    lines = _lines(rows, x, y, others)

    ax = axes_or_new(ax)
    keys = [labels[axis] for axis in others]
    named = [(_line_name(keys, settings, is_small(ax)), line) for settings, line in lines.items()]
    _draw_lines(ax, named, [row.get(x) for row in rows], labels[x])
    _tick_in_unit(ax.yaxis, labels[y])
    ax.set(xlabel=labels[x].for_axis, ylabel=labels[y].for_axis)
    _add_legend(ax, keys, len(lines))
    return fitted(ax)


def _labels(rows: list[Row], columns: list[str]) -> dict[str, Label]:
    return {name: label_of(name, [row.get(name) for row in rows]) for name in columns}


def _add_legend(ax: Axes, keys: list[Label], lines: int) -> None:
    """In small axes the settings' names stand once, and it gets up to half of the height."""
    if not keys or not 0 < lines <= _MOST_IN_LEGEND:
        return
    title = None
    if is_small(ax):
        title = ",\n".join(key.name for key in keys)
        share = min(1.3 * NOTE_SIZE * (len(keys) + lines) / size_of(ax)[1], 0.5)
        low, high = ax.get_ylim()
        ax.set_ylim(low, low + (high - low) / (1 - share))
    add_legend(ax, title=title)


def _lines(rows: list[Row], x: str, y: str, others: list[str]) -> dict[tuple[object, ...], _Line]:
    """One for each combination of the other swept settings."""
    lines: dict[tuple[object, ...], _Line] = defaultdict(dict)
    for row in rows:
        line = lines[tuple(row[axis] for axis in others)]
        line.setdefault(row.get(x), []).append(row[y])
    return lines


def _line_name(keys: list[Label], settings: tuple[object, ...], is_brief: bool) -> str:
    pairs = zip(keys, settings, strict=True)
    return ", ".join(key.with_unit(v) if is_brief else key.for_legend(v) for key, v in pairs)


def _draw_lines(
    ax: Axes, lines: list[tuple[str, _Line]], places: list[object], label: Label
) -> None:
    """As bands if every place is a number, and otherwise as points. `label` is that of x."""
    numbers = [place for place in places if is_number(place) and math.isfinite(place)]
    is_numeric = len(numbers) == len(places)
    for index, (name, repeats) in enumerate(lines):
        marker = _MARKERS[index // 10 % len(_MARKERS)]
        if is_numeric:
            _draw_band(ax, repeats, name, marker)
        else:
            _draw_points(ax, {label.number(k): v for k, v in repeats.items()}, name, marker)
    if not is_numeric:
        _tilt_if_crowded(ax, {label.number(place) for place in places})
    elif places:
        _scale_to(ax, numbers)
        _tick_in_unit(ax.xaxis, label)


def _mean_and_spread(groups: list[list[float]]) -> tuple[np.ndarray, np.ndarray]:
    mean = np.array([np.mean(group) for group in groups])
    spread = np.array([np.std(group, ddof=1) if len(group) > 1 else 0.0 for group in groups])
    return mean, spread


def _draw_band(ax: Axes, repeats: _Line, name: str, marker: str) -> None:
    places = sorted(repeats)
    mean, spread = _mean_and_spread([repeats[place] for place in places])
    (line,) = ax.plot(places, mean, marker=marker, markersize=4, label=name)
    colour = line.get_color()
    ax.fill_between(places, mean - spread, mean + spread, color=colour, alpha=0.25, linewidth=0)


def _draw_points(ax: Axes, repeats: dict[str, list[float]], name: str, marker: str) -> None:
    """For places with no order, such as states."""
    places = list(repeats)
    mean, spread = _mean_and_spread(list(repeats.values()))
    (line,) = ax.plot(places, mean, marker, markersize=4, label=name)
    ax.vlines(places, mean - spread, mean + spread, color=line.get_color())


def _scale_to(ax: Axes, places: list[float]) -> None:
    low = min(places)
    high = max(places)
    if 0 < _RATIO_FOR_LOG_SCALE * low < high:
        ax.set_xscale("log")
        if high < 1000 * low and not is_small(
            ax
        ):  # the powers of ten alone may be too few to read the scale by
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            ax.xaxis.set_minor_formatter(NullFormatter())
    elif all(isinstance(place, int) for place in places):
        ax.xaxis.set_major_locator(whole_ticks())


def _tilt_if_crowded(ax: Axes, names: set[str]) -> None:
    widest, tilt = (16, 60) if is_small(ax) else (_WIDEST_ROW_OF_NAMES, 30)
    if len(names) * max(map(len, names)) > widest:
        for text in ax.get_xticklabels():
            text.set(rotation=tilt, horizontalalignment="right", rotation_mode="anchor")


def _tick_in_unit(axis: Axis, label: Label) -> None:
    if label.size != 1:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / label.size:.8g}"))
        axis.set_minor_formatter(NullFormatter())


# What a sweep's columns are called on an axis, and in which unit they are shown.


# The columns that are no parameter of a noise or a device: each one's name and unit.
_COLUMNS = {
    "ks": ("KS distance, samples to ideal detector", ""),
    "exact_ks": ("KS distance, exact to ideal distribution", ""),
    "lower_bound": ("certified fidelity", ""),
    "mean": ("mean value", ""),
    "mean_imag": ("mean value, imaginary part", ""),
    "duration": ("duration of a shot", "s"),
    "efficiency": (r"efficiency $\eta$", ""),
    "max_excitation": ("largest qubit excitation", ""),
    "p_value": ("$p$-value of the fit", ""),
    "shots": ("shots for each angle", ""),
    "cutoff": ("Fock levels", ""),
    "protocol.kind": ("protocol", ""),
    "protocol.theta": (r"quadrature angle $\theta$", "rad"),
    "protocol.angles": ("quadrature angles", ""),
    "protocol.epsilon": (r"kick strength $\varepsilon$", ""),
    "coupling.angle": (r"coupling angle $\varphi$", "rad"),
    "coupling.angles": ("coupling angles", "rad"),
    "coupling.step": (r"ramp of $\varphi$ in a round", "rad"),
    "coupling.photons_left": ("photons left, at most", ""),
    "design.goal": ("design's goal", ""),
    "design.max_photons": ("photons designed for", ""),
    "design.max_rounds": ("limit on the rounds", ""),
    "design.max_angle": (r"limit on $\varphi$", "rad"),
    "design.max_duration": ("limit on a shot's duration", "s"),
    "analysis.cutoff": ("Fock levels of the fit", ""),
    "analysis.rank": ("rank of the fit", ""),
    "analysis.efficiency": ("assumed efficiency", ""),
}
_WORDS = {
    "t1": "$T_1$",
    "t2": "$T_2$",
    "tphi": r"$T_\varphi$",
    "chi": r"$\chi/2\pi$",
    "chi_e": r"$\chi_e/2\pi$",
    "chi_f": r"$\chi_f/2\pi$",
    "chi_prime": r"$\chi'/2\pi$",
    "kerr": r"Kerr $K/2\pi$",
    "trotter": "Trotter",
}
_PREFIXES = {
    "s": {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1.0: "s"},
    "Hz": {1.0: "Hz", 1e3: "kHz", 1e6: "MHz", 1e9: "GHz"},
}


@dataclass(frozen=True)
class Label:
    """A column's name, and a unit that suits its values: `size` seconds, hertz or radians."""

    name: str
    unit: str
    size: float

    @property
    def for_axis(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def number(self, value: object) -> str:
        """A value in the unit, without the unit's name."""
        if is_number(value) and self.size != 1:
            return f"{value / self.size:.4g}"
        return f"{value:.4g}" if isinstance(value, float) else literal(str(value))

    def with_unit(self, value: object) -> str:
        unit = self.unit if is_number(value) else ""
        return f"{self.number(value)} {unit}".rstrip()

    def for_legend(self, value: object) -> str:
        return f"{self.name} = {self.with_unit(value)}"


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def label_of(column: str, values: Iterable[object]) -> Label:
    """The label of a column that holds these values."""
    table, _, key = column.rpartition(".")
    name, unit = _COLUMNS.get(column) or (_in_words(key), _unit_of(table, key))
    largest = max((abs(v) for v in values if is_number(v) and math.isfinite(v)), default=0)
    prefixes = _PREFIXES.get(unit, {})
    size = max((each for each in prefixes if each <= largest), default=1.0)
    return Label(name, prefixes.get(size, unit), size)


def _in_words(key: str) -> str:
    return _WORDS.get(key) or " ".join(_WORDS.get(word, literal(word)) for word in key.split("_"))


def _unit_of(table: str, key: str) -> str:
    """From the round models' own lists of parameters."""
    by_table = {"noise": Noise.parameters(), "device": device_parameters().values()}
    return next((each.unit for each in by_table.get(table, ()) if each.name == key), "")
