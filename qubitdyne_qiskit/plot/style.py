"""Colours and helpers that all figures share."""

from __future__ import annotations

import io
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._support.files import PathLike, atomic_write, check_writable

SAMPLES = "#7fb2d8"
EXACT = "#c8501e"
IDEAL = "#222222"
# Matplotlib writes these by itself. Others need a program or a codec that may be missing.
_ALWAYS_WRITTEN = ("png", "pdf", "svg")
_ADVICE = "end it in .png, .pdf or .svg"


def new_figure(
    rows: int, columns: int, width: float = 4.4, height: float = 3.4
) -> tuple[Figure, np.ndarray]:
    """A figure, and its axes with shape (rows, columns). The sizes are a panel's, in inches."""
    size = (width * columns, height * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    _, axes = new_figure(1, 1, 5.2, 3.8)
    return axes[0, 0]


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def check_figure_path(path: PathLike) -> Path:
    """Refuse a place or a format that `save_figure` would fail on, before the work is done."""
    kind = _format_of(path)
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot write a figure named {path}; {_ADVICE}")
    if obstacle := _obstacle(kind):
        raise ValueError(f"cannot write {path}: {obstacle}; {_ADVICE}")
    return check_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write the figure atomically, in the format that the name ends in, and close it."""
    try:
        with atomic_write(check_figure_path(path)) as file:
            figure.savefig(file, format=_format_of(path), dpi=130)
    finally:
        pyplot.close(figure)


def _format_of(path: PathLike) -> str:
    return Path(path).suffix[1:].lower()


@cache
def _obstacle(kind: str) -> str:
    """Why this format cannot be written here, found by writing a small figure; or ""."""
    if kind in _ALWAYS_WRITTEN:
        return ""
    trial = Figure(figsize=(1, 1), layout="constrained")
    trial.subplots().imshow([[0, 1]])  # our figures have both text and images
    try:
        trial.savefig(io.BytesIO(), format=kind, dpi=20)
    except Exception as error:  # each of Matplotlib's writers has errors of its own
        cause = str(error).partition("\n")[0].partition(";")[0]
        needs = "pgf needs LaTeX, and cannot hold images" if kind == "pgf" else "it fails here"
        return f"the format {needs} ({cause})"
    return ""
