"""A reconstructed state, and the data beside the fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis import quantities
from ..analysis.tomography.observations import Histogram
from ..analysis.tomography.reconstruction import Reconstruction
from ..model.checks import check_choice, check_positive, shown
from ..model.hermitian import to_vector
from ..model.states import as_state, filled_levels
from .style import EXACT, SAMPLES, axes_or_new, new_figure

_MAX_PANELS = 24
_PARTS = {"abs": "|ρ|", "real": "Re ρ", "imag": "Im ρ"}


def _matrix(state: Any) -> np.ndarray:
    if isinstance(state, Reconstruction):
        return state.rho
    state = as_state(state)
    return state.density_matrix(state.cutoff + 4)


def _check_fit(fit: Any) -> Reconstruction:
    if not isinstance(fit, Reconstruction):
        raise TypeError(f"fit must be what reconstruct returns, got {shown(fit)}")
    return fit


def wigner(state: Any, *, ax: Axes | None = None, extent: float | None = None) -> Axes:
    """The Wigner function of a reconstruction or a state, for x and p within ±`extent`."""
    rho, ax = _matrix(state), axes_or_new(ax)
    if extent is None:
        filled = filled_levels(quantities.photon_distribution(rho), 0.98)
        extent = float(np.sqrt(2 * filled - 1) + 1.2)
    grid = np.linspace(-1, 1, 201) * check_positive("extent", extent)
    values = quantities.wigner(rho, grid, grid)
    top = abs(values).max()
    image = ax.pcolormesh(grid, grid, values, cmap="RdBu_r", vmin=-top, vmax=top, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="W(x, p)")
    ax.set(xlabel="x", ylabel="p", aspect="equal")
    return ax


def density_matrix(state: Any, part: str = "abs", *, ax: Axes | None = None) -> Axes:
    """The "abs", "real" or "imag" part of ρ's elements, for a reconstruction or a state."""
    part = check_choice("part", part, _PARTS)
    rho, ax = _matrix(state), axes_or_new(ax)
    top = abs(rho).max()
    colours, bottom = ("Blues", 0) if part == "abs" else ("RdBu_r", -top)
    image = ax.imshow(getattr(np, part)(rho), cmap=colours, vmin=bottom, vmax=top)
    ax.figure.colorbar(image, ax=ax, label=_PARTS[part])
    ax.set(xlabel="column n", ylabel="row m")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def reconstruction(fit: Reconstruction, state: Any = None) -> Figure:
    """The Wigner function, density matrix and photon numbers, with those of `state` to compare."""
    fit = _check_fit(fit)
    figure, axes = new_figure(1, 3, width=4.1)
    wigner(fit, ax=axes[0, 0])
    density_matrix(fit, ax=axes[0, 1])
    ax = axes[0, 2]
    ax.bar(np.arange(fit.cutoff), fit.photon_distribution, color=SAMPLES, label="reconstructed")
    title = f"{fit.samples:,} samples, "
    title += f"rank {fit.rank} assumed" if fit.rank else f"purity {fit.purity:.3f}"
    if state is not None:
        ax.plot(as_state(state).populations[: fit.cutoff], "o", color=EXACT, label="target")
        ax.legend(frameon=False)
        title += f", fidelity {fit.fidelity(state):.4f} to {as_state(state).label}"
    ax.set(xlabel="photon number", ylabel="probability")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(title, parse_math=False, fontsize="medium")
    return figure


def fit(fit: Reconstruction) -> Figure:
    """The data's histogram beside the fit's, for each angle, or for 24 of them if there are more.

    Scanned phases are gathered into eight sectors, and heterodyne data show each axis.
    """
    views = [view for each in _check_fit(fit)._observations for view in each.views]
    panels = [
        (v, axis) for v in sorted(views, key=lambda v: v.theta) for axis in range(len(v.bins.edges))
    ]
    chosen = np.unique(np.linspace(0, len(panels) - 1, _MAX_PANELS).round().astype(int))
    rows = -(-len(chosen) // 5)
    figure, axes = new_figure(rows, -(-len(chosen) // rows), 3.0, 2.5)
    for ax, index in zip(axes.flat, chosen, strict=False):
        view, axis = panels[int(index)]
        _panel(ax, view, axis, fit.rho)
    for ax in axes.flat[len(chosen) :]:
        ax.remove()
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    figure.supylabel("probability density", fontsize="medium")
    return figure


def _panel(ax: Axes, view: Histogram, axis: int, rho: np.ndarray) -> None:
    edges, shots = view.bins.edges[axis], view.counts.sum()
    both = np.array([view.counts / shots, view.bins.effects @ to_vector(rho)])[:, :-1]
    both = (
        np.moveaxis(both.reshape(2, *view.bins.shape), axis + 1, 1)
        .reshape(2, len(edges) - 1, -1)
        .sum(axis=2)
    )
    filled = np.flatnonzero(both.max(axis=0) > 1e-3 * both.max())
    first, last = (filled[0], filled[-1] + 1) if len(filled) else (0, len(edges) - 1)
    merged = max(1, round((last - first) / (1.2 * np.sqrt(shots) + 5)))
    starts = np.arange(first, last, merged)
    edges = edges[np.append(starts, last)]
    seen, fitted = np.add.reduceat(both[:, :last], starts, axis=1) / np.diff(edges)
    ax.stairs(seen, edges, fill=True, color=SAMPLES, label="data")
    ax.plot((edges[1:] + edges[:-1]) / 2, fitted, color=EXACT, label="fit")
    ax.set_xlabel("value" if len(view.bins.edges) == 1 else ("real part", "imaginary part")[axis])
    ax.set_title(f"θ = {np.degrees(view.theta):.4g}°, {shots:,} samples", fontsize="medium")
