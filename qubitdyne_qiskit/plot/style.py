"""Colours and helpers that all figures share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._support.files import PathLike, atomic_write, check_writable

SAMPLES, EXACT, IDEAL = "#7fb2d8", "#c8501e", "#222222"


def new_figure(rows: int, columns: int, width: float = 4.4, height: float = 3.4) -> tuple[Any, Any]:
    size = (width * columns, height * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def axes_or_new(ax: Axes | None) -> Axes:
    return ax if ax is not None else new_figure(1, 1, 5.2, 3.8)[1][0, 0]


def check_figure_path(path: PathLike) -> Path:
    kinds = FigureCanvasBase.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in kinds:
        raise ValueError(f"cannot write a figure named {path}; end it in .png, .pdf or .svg")
    return check_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    path = check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    pyplot.close(figure)
