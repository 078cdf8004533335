"""A reconstructed state: its Wigner function, density matrix and photon numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PatchCollection
from matplotlib.colors import Colormap, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..analysis import quantities
from ..analysis.tomography.joint_reconstruction import JointReconstruction
from ..analysis.tomography.reconstruction import Reconstruction
from ..model.checks import MAX_CUTOFF, check_array, check_choice, check_positive, shown
from ..model.joint_states import JointState, JointStateLike, as_joint_state
from ..model.states import StateLike, as_state, filled_levels
from .fit_plots import add_title, check_fit
from .panels import add_colour_bar, fitted, name_ticks, whole_ticks
from .style import EXACT, IDEAL, SAMPLES, axes_or_new, new_figure

_QUARTER_TURNS = ("−π", "−π/2", "0", "π/2", "π")
_PARTS = {"abs": "|ρ|", "real": "Re ρ", "imag": "Im ρ", "phase": "arg ρ"}


class _Plane(NamedTuple):
    """Coordinates of phase space. `unit` is the length of their 1 in x and p."""

    unit: float
    horizontal: str
    vertical: str
    function: str


_PLANES = {
    "quadratures": _Plane(1.0, "x", "p", "W(x, p)"),
    "alpha": _Plane(np.sqrt(2), "Re α", "Im α", "W(α)"),
}


def _matrix(state: StateLike | Reconstruction, left_out: float = 1e-4) -> np.ndarray:
    """A fit's ρ, or a state's on enough levels to hold all but `left_out` of its weight."""
    if isinstance(state, JointReconstruction):
        raise TypeError("this shows one cavity; give fit.reduced[k]")
    if isinstance(state, Reconstruction):
        return state.rho
    state = as_state(state)
    needed = min(filled_levels(state.populations, 1 - left_out), MAX_CUTOFF)
    return state.density_matrix(max(state.cutoff + 4, needed))


def wigner(
    state: StateLike | Reconstruction,
    *,
    ax: Axes | None = None,
    extent: float | None = None,
    cmap: str | Colormap = "RdBu_r",
    limits: float | tuple[float, float] | None = None,
    coordinates: str = "quadratures",
    colorbar: bool = True,
) -> Axes:
    """The Wigner function of a reconstruction or a state.

    With α = (x + ip)/√2, dx dp = 2 d²α. Each form of W integrates to 1 over its own plane, so
    W(α) = 2 W(x, p), which is 2/π times the displaced parity.

    Args:
        state: What to show.
        ax: Where; the default is a new figure.
        extent: Both axes run between ± this. The default holds the state.
        cmap: A Matplotlib colour map. Its middle is W = 0 if the limits lie on both sides of that.
        limits: Of the colours: (low, high), or one number for ± that. The default is the most that
            W can be, ±1/π or for α ±2/π, so that any two panels compare.
        coordinates: "quadratures" for W(x, p), or "alpha" for W(α) over Re α and Im α.
        colorbar: Whether to draw one.

    Returns:
        The axes.

    Example:
        >>> qd.plot.wigner(qd.fock(1), extent=3, cmap="PuOr", limits=0.2).get_xlabel()
        'x'
        >>> qd.plot.wigner(qd.cat(2), coordinates="alpha", colorbar=False).get_xlabel()
        'Re α'
    """
    rho = _matrix(state, left_out=1e-7)  # what is cut off ripples W by the root of its weight
    colours = _colour_map(cmap)
    plane = _PLANES[check_choice("coordinates", coordinates, _PLANES)]
    scale = _colour_scale(plane.unit**2 / np.pi if limits is None else limits)
    if extent is None:
        extent = _extent(rho) / plane.unit
    grid = np.linspace(-1, 1, 201) * check_positive("extent", extent)
    values = plane.unit**2 * quantities.wigner(rho, plane.unit * grid, plane.unit * grid)

    ax = axes_or_new(ax)
    image = ax.pcolormesh(grid, grid, values, cmap=colours, norm=scale, rasterized=True)
    if colorbar:
        low, high = image.get_clim()
        below = values.min() < low - 1e-6
        above = values.max() > high + 1e-6
        extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        add_colour_bar(ax, image, plane.function, "W", extend=extend)
    ax.set(xlabel=plane.horizontal, ylabel=plane.vertical, aspect="equal")
    return fitted(ax)


def _extent(rho: np.ndarray) -> float:
    """A little beyond the turning point √(2n + 1) of the highest level that matters."""
    highest = filled_levels(rho.diagonal().real, 0.98) - 1
    return float(np.sqrt(2 * highest + 1) + 1.2)


def _colour_map(cmap: str | Colormap) -> Colormap:
    if isinstance(cmap, Colormap):
        return cmap
    if not isinstance(cmap, str) or cmap not in colormaps:
        raise ValueError(f'cmap must be a Matplotlib colour map, such as "PuOr", got {shown(cmap)}')
    # An odd number of colours has one for W = 0. Between two, rounding errors show as stripes.
    named = colormaps[cmap]
    return named.resampled(255) if named.N == 256 else named


def _colour_scale(limits: float | tuple[float, float]) -> Normalize:
    if np.ndim(limits) == 0:
        top = check_positive("limits", limits)
        return Normalize(-top, top)
    ends = check_array("limits", limits)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"limits must be one positive number or (low, high), got {shown(limits)}")
    low, high = ends.tolist()
    return TwoSlopeNorm(0, low, high) if low < 0 < high else Normalize(low, high)


def density_matrix(
    state: StateLike | Reconstruction | JointState | JointReconstruction,
    part: str = "abs",
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
) -> Axes:
    """The elements ρ_mn of a reconstruction or a state, of one cavity or of several.

    Args:
        state: What to show.
        part: "abs", "real" or "imag"; or "phase", which draws each element as a square with the
            area |ρ_mn| and the colour of arg ρ_mn.
        ax: Where; the default is a new figure.
        colorbar: Whether to draw one.

    Returns:
        The axes.

    Example:
        >>> qd.plot.density_matrix(qd.coherent(1j), "phase").get_ylabel()
        'row m'
    """
    part = check_choice("part", part, _PARTS)
    levels: Sequence[int] = ()
    if isinstance(state, JointReconstruction):
        levels = state.cutoffs
        rho = state.rho
    elif isinstance(state, JointState):
        levels = [max(filled_levels(each.populations, 0.998), 2) for each in state.cavities]
        rho = state.density_matrix(levels)
    else:
        rho = _matrix(state)
    ax = axes_or_new(ax)
    top = abs(rho).max()
    if part == "phase":
        squares = _draw_squares(ax, rho)
        if colorbar:
            bar = add_colour_bar(ax, squares, f"arg ρ   (area |ρ|, at most {top:.2g})", "arg ρ")
            bar.set_ticks([k * np.pi / 2 for k in range(-2, 3)], labels=_QUARTER_TURNS)
    else:
        colours = "Blues" if part == "abs" else "RdBu_r"
        bottom = 0 if part == "abs" else -top
        image = ax.imshow(getattr(np, part)(rho), cmap=colours, vmin=bottom, vmax=top)
        if colorbar:
            add_colour_bar(ax, image, _PARTS[part], _PARTS[part])
    ax.set(xlabel="column n", ylabel="row m")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(whole_ticks())
    if levels:
        _name_joint_levels(ax, levels)
    return fitted(ax)


def _name_joint_levels(ax: Axes, levels: Sequence[int]) -> None:
    """Kets and bras on the axes, and a line wherever cavity 0's photon number changes."""
    names = [",".join(map(str, each)) for each in np.ndindex(*levels)]
    block = len(names) // levels[0]
    places = range(0, len(names), 1 if len(names) <= 16 else block)
    name_ticks(ax.xaxis, places, [f"|{name}⟩" for name in names])
    name_ticks(ax.yaxis, places, [f"⟨{name}|" for name in names])
    ax.tick_params(labelsize="small")
    ax.tick_params(axis="x", labelrotation=90)
    ax.set(xlabel="", ylabel="")
    for edge in np.arange(block, len(names), block) - 0.5:
        ax.axhline(edge, color="0.75", linewidth=0.5)
        ax.axvline(edge, color="0.75", linewidth=0.5)


def _draw_squares(ax: Axes, rho: np.ndarray) -> ScalarMappable:
    sides = 0.95 * np.sqrt(abs(rho) / abs(rho).max())
    visible = sides > 0.03
    squares = [
        Rectangle((n - side / 2, m - side / 2), side, side)
        for (m, n), side in zip(np.argwhere(visible), sides[visible], strict=True)
    ]
    drawn = PatchCollection(squares, cmap="twilight", edgecolor=IDEAL, linewidth=0.3)
    drawn.set_array(np.angle(rho[visible]))
    drawn.set_clim(-np.pi, np.pi)
    ax.add_collection(drawn)
    ax.set(xlim=(-0.5, len(rho) - 0.5), ylim=(len(rho) - 0.5, -0.5), aspect="equal")
    return drawn


def reconstruction(
    fit: Reconstruction | JointReconstruction,
    state: JointStateLike | None = None,
    *,
    resamples: int = 30,
    seed: int = 0,
    drift: float = 0.0,
    coordinates: str = "quadratures",
    colorbar: bool = True,
) -> Figure:
    """The Wigner function, the density matrix with its phases, and the photon numbers.

    For two cavities: the joint density matrix, and each cavity's own Wigner function.

    Args:
        fit: What `reconstruct` returned.
        state: To compare with.
        resamples: For the photon numbers' 68 % intervals, which are `fit.interval`'s; 0 for none.
        seed: The bootstrap's.
        drift: As for `fit.interval`.
        coordinates: As for `wigner`.
        colorbar: Whether to draw them.

    Returns:
        A figure of three panels. Its title says so if the fit is rejected or in doubt.

    Example:
        >>> points = np.random.default_rng(1).normal(size=(9000, 2)) @ [1, 1j]
        >>> vacuum = qd.Quadratures(points)  # heterodyne
        >>> figure = qd.plot.reconstruction(qd.reconstruct(vacuum, cutoff=3), resamples=10)
    """
    coordinates = check_choice("coordinates", coordinates, _PLANES)
    if isinstance(fit, JointReconstruction):
        pair = None if state is None else as_joint_state(state)
        return _two_cavities(fit, pair, coordinates, colorbar)
    fit = check_fit(fit)
    target = None if state is None else as_state(cast(StateLike, state))
    interval = None
    if resamples:
        interval = fit.interval("photon_distribution", resamples=resamples, seed=seed, drift=drift)

    figure, axes = new_figure(1, 3, width=4.1)
    wigner(fit, ax=axes[0, 0], coordinates=coordinates, colorbar=colorbar)
    density_matrix(fit, "phase", ax=axes[0, 1], colorbar=colorbar)
    ax = axes[0, 2]
    levels = np.arange(fit.cutoff)
    ax.bar(levels, fit.photon_distribution, color=SAMPLES, label="reconstructed")
    if interval:
        # The estimate may lie outside its interval, so the bars are not drawn from it.
        middle = np.add(interval.high, interval.low) / 2
        half = np.subtract(interval.high, interval.low) / 2
        ax.errorbar(levels, middle, half, fmt="none", color=IDEAL, capsize=2, label="68 % interval")
    figures = [f"{fit.samples:,} samples", _purity(fit)]
    if target is not None:
        # What the target has beyond the fit's levels is part of what the fit misses.
        shown_levels = max(fit.cutoff, filled_levels(target.populations, 0.998))
        populations = target.populations[:shown_levels]
        ax.plot(populations, "o", color=EXACT, fillstyle="none", label="target")
        figures.append(f"fidelity {fit.fidelity(target):.4f} to {target.label}")
    if interval or target is not None:
        ax.legend(frameon=False, fontsize="small")
    ax.set(xlabel="photon number", ylabel="probability")
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(whole_ticks())
    add_title(figure, ", ".join(figures), fit)
    return figure


def _two_cavities(
    fit: JointReconstruction, target: JointState | None, coordinates: str, colorbar: bool
) -> Figure:
    figure, axes = new_figure(1, 3, width=4.3, height=3.7)
    density_matrix(fit, "phase", ax=axes[0, 0], colorbar=colorbar)
    extent = max(map(_extent, fit.reduced)) / _PLANES[coordinates].unit
    for k, ax in enumerate(axes[0, 1:]):
        wigner(
            fit.state.cavities[k], ax=ax, extent=extent, coordinates=coordinates, colorbar=colorbar
        )
        ax.set_title(f"cavity {k} alone", fontsize="medium")
    figures = [f"{fit.samples:,} shots", _purity(fit), f"negativity {fit.negativity:.3f}"]
    if target is not None:
        figures.append(f"fidelity {fit.fidelity(target):.4f} to {target.label}")
    add_title(figure, ", ".join(figures), fit)
    return figure


def _purity(fit: Reconstruction | JointReconstruction) -> str:
    return f"rank {fit.rank} assumed" if fit.rank else f"purity {fit.purity:.3f}"
