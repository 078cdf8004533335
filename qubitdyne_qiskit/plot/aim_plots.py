"""What aimed protocols play, and how they score the bits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.checks import shown
from ..model.round_models import NoiseLike
from ..model.states import as_state
from ..protocols.aimed import Aimed
from ..protocols.filters import nearest_noise
from ..protocols.interface import choose_cutoff, listed_protocols
from .style import EXACT, SAMPLES, new_figure

_RAREST = 1e-7


def aimed(
    protocols: Aimed | Iterable[Aimed], noise: NoiseLike | None = None, *, colorbar: bool = True
) -> Figure:
    """Each round's angle, tilt and displacement, and the score of each string of bits.

    With feedback a round has a dot for each history, whose area grows with the chance that the
    target leads there. Strings that the target seldom gives have low scores, and expose impostors.

    Args:
        protocols: What `aim` returned.
        noise: For those chances. The default is none.
        colorbar: Whether to draw one.

    Returns:
        A figure whose axes are the angles, the displacements, the scores, and a colour bar.

    Example:
        >>> protocols = qd.aim(qd.fock(1), rounds=2)
        >>> [ax.get_title() for ax in qd.plot.aimed(protocols).axes[:3]]
        ['angles', 'displacements', 'scores']
    """
    listed = [each for each in listed_protocols(protocols) if isinstance(each, Aimed)]
    if not listed:
        raise TypeError(f"protocols must be what aim returns, got {shown(protocols)}")
    figure, axes = new_figure(1, 3, 4.0, 3.5)
    of_angles, of_displacements, of_scores = axes[0]
    for protocol in listed:
        chances = _chances(protocol, noise)
        rounds, reached = _nodes(protocol, chances)
        areas = 3 + 90 * reached
        style = {"s": areas, "alpha": 0.6, "linewidths": 0}
        angles = of_angles.scatter(rounds - 0.12, protocol.angles, color=EXACT, **style)
        tilts = of_angles.scatter(rounds + 0.12, protocol.tilts, color=SAMPLES, **style)
        betas = np.array(protocol.displacements)
        dots = of_displacements.scatter(
            betas.real, betas.imag, c=rounds, vmin=0, vmax=protocol.rounds - 1, **style
        )
        scores = np.exp(protocol.log_scores)
        of_scores.loglog(np.maximum(chances, _RAREST), scores, ".", ms=3, color=EXACT, alpha=0.6)

    of_angles.set(title="angles", xlabel="round", ylabel="radians")
    of_angles.xaxis.set_major_locator(MaxNLocator(integer=True))
    of_angles.legend([angles, tilts], ["swap φ", "tilt t"], fontsize="small", loc="upper left")
    of_displacements.set(title="displacements", xlabel="Re β", ylabel="Im β")
    of_displacements.set_aspect("equal", adjustable="datalim")
    if colorbar:
        figure.colorbar(dots, ax=of_displacements, label="round", ticks=MaxNLocator(integer=True))
    of_scores.axhline(1, color="0.6", linewidth=0.8)
    of_scores.set(title="scores", xlabel="the string's chance for the target", ylabel="score")
    return figure


def _chances(protocol: Aimed, noise: NoiseLike | None) -> np.ndarray:
    """Of each string of bits, for the target."""
    target = as_state(protocol.target)
    nearest = nearest_noise(noise, protocol)
    cutoff = choose_cutoff([protocol], target, nearest, None)
    return protocol.histories(nearest, cutoff).probabilities(target.density_matrix(cutoff))


def _nodes(protocol: Aimed, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's round, and the chance that a shot reaches it."""
    widths = [2**k if protocol.has_feedback else 1 for k in range(protocol.rounds)]
    reached = [chances.reshape(-1, width).sum(axis=0) for width in widths]
    return np.repeat(np.arange(protocol.rounds), widths), np.concatenate(reached)
