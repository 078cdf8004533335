"""Keeping a plot within the axes that it is given, down to half of a journal's column."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.ticker import Locator, MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform

# Lengths are in points.
_SMALLEST_ROOMY = (122, 94)  # a width and a height at which Matplotlib's usual type still fits
_LABEL_SIZE = 8.0
_TICK_SIZE = 7.0
NOTE_SIZE = 6.0
_LETTER = 0.52  # a letter's mean width, as a share of the type's size
_GAINED_IN_LAYOUT = 1.1  # about how much a layout engine enlarges axes
_ROOM_FOR_A_SMALL_BAR = 0.4  # of the axes' width, for its tick labels too
_BAR_GAP = 0.05  # of the plot's width


def size_of(ax: Axes) -> tuple[float, float]:
    """Its width and its height, as the layout stands."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return 72 * box.width / ax.figure.dpi, 72 * box.height / ax.figure.dpi


def is_small(ax: Axes) -> bool:
    return any(has < needs for has, needs in zip(size_of(ax), _SMALLEST_ROOMY, strict=True))


def fitted(ax: Axes) -> Axes:
    """The finished axes, with long labels wrapped. Small ones get smaller type and fewer ticks."""
    for axis, length in zip((ax.xaxis, ax.yaxis), size_of(ax), strict=True):
        if is_small(ax):
            _shrink(axis, length)
        else:
            _wrap_label(axis, _GAINED_IN_LAYOUT * length)
    if is_small(ax):
        ax.title.set_fontsize(min(float(ax.title.get_fontsize()), _LABEL_SIZE))
    return ax


def _shrink(axis: Axis, length: float) -> None:
    tick_size = min(_tick_size(axis), _TICK_SIZE)
    axis.set_tick_params(which="both", labelsize=tick_size, pad=1.5)
    axis.set_tick_params(length=2.5)
    axis.get_offset_text().set_fontsize(tick_size)
    if isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(nbins=3, steps=[1, 2, 3, 4, 5, 10])  # 2.5 would cost a digit
    label = axis.get_label_text()
    size = min(float(axis.label.get_fontsize()), _LABEL_SIZE)
    if _wrapped(label, length, size) != label:
        size = min(size, _TICK_SIZE)
    axis.set_label_text(_wrapped(label, length, size), fontsize=size)
    axis.labelpad = 2


def _tick_size(axis: Axis) -> float:
    return float(axis.get_major_ticks(1)[0].label1.get_fontsize())


def _wrap_label(axis: Axis, length: float) -> None:
    axis.label.set_text(_wrapped(axis.get_label_text(), length, float(axis.label.get_fontsize())))


def _wrapped(text: str, length: float, size: float) -> str:
    letters = max(int(length / (_LETTER * size)), 14)
    if "$" in text:  # markup takes no room
        letters += sum(len(each) for each in text.split("$")[1::2])
    if len(text) <= letters:
        return text
    return textwrap.fill(text, letters, break_long_words=False, break_on_hyphens=False)


def add_legend(ax: Axes, **options: Any) -> None:
    """With Matplotlib's `options`. In small axes it is tight."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    if is_small(ax):
        style |= {"fontsize": NOTE_SIZE, "handlelength": 1.3, "handletextpad": 0.4}
        style |= {"labelspacing": 0.15, "borderpad": 0.1, "borderaxespad": 0.3}
        style["title_fontsize"] = NOTE_SIZE
    ax.legend(**style, **options)


# Ticks


def whole_ticks() -> MaxNLocator:
    """At whole numbers, and as many as there is room for."""
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)


class _SpacedTicks(Locator):
    """Every one of these places, or every second or third, so that lines of type fit between."""

    def __init__(self, axis: Axis, places: Sequence[int]) -> None:
        self._axis = axis
        self._places = places

    def __call__(self) -> Sequence[float]:
        ax = self._axis.axes
        pixels = ax.bbox.width if self._axis is ax.xaxis else ax.bbox.height
        room = 72 * pixels / ax.figure.dpi / (1.2 * _tick_size(self._axis))
        return list(self._places[:: math.ceil(len(self._places) / max(room, 1))])


def name_ticks(axis: Axis, places: Sequence[int], names: Sequence[str]) -> None:
    """Label each place k with names[k], or as many of them as there is room for."""
    axis.set_major_locator(_SpacedTicks(axis, places))
    axis.set_major_formatter(partial(_name_at, names))


def _name_at(names: Sequence[str], place: float, _: int | None) -> str:
    return names[round(place)] if 0 <= round(place) < len(names) else ""


# Colour bars


def add_colour_bar(
    ax: Axes, colours: ScalarMappable, label: str, brief: str, **options: Any
) -> Colorbar:
    """As high as the plot. Beside small axes the `brief` label stands above it, to save width.

    No layout makes room for that label's width, so it must be a few letters.
    """
    if is_small(ax) and ax.figure.figure.get_layout_engine() is None:
        options["fraction"] = _ROOM_FOR_A_SMALL_BAR
    bar = ax.figure.colorbar(colours, ax=ax, label=label, **options)
    bar.ax.set_axes_locator(_Beside(ax, bar.ax))  # type: ignore[arg-type]
    if is_small(ax):
        bar.set_label("")
        _shrink(bar.ax.yaxis, size_of(ax)[1])
        bar.ax.set_title(brief, loc="left", fontsize=_tick_size(bar.ax.yaxis), pad=5)
    else:
        _wrap_label(bar.ax.yaxis, _GAINED_IN_LAYOUT * size_of(ax)[1])
    return bar


class _Beside:
    """Places a colour bar whenever it is drawn.

    Matplotlib gives it the height of the room that the plot has, and a square plot may fill little
    of that.
    """

    def __init__(self, plot: Axes, bar: Axes) -> None:
        self._plot = plot
        self._in_its_room = bar.get_axes_locator()  # which leaves space for any arrowheads
        self.get_subplotspec = bar.get_subplotspec  # for `tight_layout`

    def __call__(self, bar: Axes, renderer: RendererBase) -> Bbox:
        plot = self._plot.get_position()
        room = bar.get_position(original=True)
        beside = Bbox.from_bounds(plot.x1 + _BAR_GAP * plot.width, plot.y0, room.width, plot.height)
        return self._in_its_room(bar, renderer).transformed(BboxTransform(room, beside))
