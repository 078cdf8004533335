"""A weak channel for any angle from those of a few, by interpolation with a checked error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .knob_tables import lagrange_weights
from .kraus_algebra import completed
from .tuning import level_weights

TOLERANCE = 2e-4
"""Of `channel_distance`, for the polynomial of half the degree of the one that is used."""

_NODE_COUNTS = (5, 9, 17, 33)


@dataclass(frozen=True, eq=False)
class ChannelCurve:
    """Kraus operators as polynomials in the angle, so that every value is a true channel.

    Attributes:
        nodes: The angles that were solved.
        kraus: Their operators, shape (nodes, operators, out, in).
    """

    nodes: np.ndarray
    kraus: np.ndarray

    def at(self, angle: float) -> np.ndarray:
        return completed(np.tensordot(lagrange_weights(self.nodes, angle), self.kraus, 1))


def fit_curve(
    solve: Callable[[float], np.ndarray], low: float, high: float, most_nodes: int
) -> ChannelCurve | None:
    """Solve at Chebyshev's extreme points, doubling them until every other one predicts the rest.

    Returns:
        The curve through them all, or `None` if `most_nodes` are not enough.
    """
    solved: dict[float, np.ndarray] = {}  # by the node's angle on Chebyshev's half circle
    for count in _NODE_COUNTS:
        if count > most_nodes:
            break
        places = np.linspace(0, 1, count)
        nodes = low + (high - low) * np.sin(np.pi / 2 * places) ** 2
        for place, node in zip(places.tolist(), np.clip(nodes, low, high).tolist(), strict=True):
            if place not in solved:
                solved[place] = solve(node)
        kraus = _aligned([solved[place] for place in places.tolist()])
        coarse = ChannelCurve(nodes[::2], kraus[::2])
        errors = map(channel_distance, map(coarse.at, nodes[1::2]), kraus[1::2])
        if max(errors) < TOLERANCE:
            return ChannelCurve(nodes, kraus)
    return None


def _aligned(channels: list[np.ndarray]) -> np.ndarray:
    """The same channels, each with its operators mixed to lie nearest to its inner neighbour's.

    Any unitary mixing of Kraus operators leaves their channel alone. The best one is the polar
    factor of the overlaps.
    """
    count = max(map(len, channels))
    padded = np.array([np.pad(each, ((0, count - len(each)), (0, 0), (0, 0))) for each in channels])
    flat = padded.reshape(len(channels), count, -1)
    middle = len(channels) // 2
    for k in (*range(middle + 1, len(channels)), *reversed(range(middle))):
        neighbour = flat[k - 1 if k > middle else k + 1]
        left, _, right = np.linalg.svd(neighbour @ flat[k].conj().T)
        flat[k] = left @ right @ flat[k]
    return padded


def channel_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The Frobenius distance between what two channels make of a state that is entangled with a
    copy, and has the photon numbers of `level_weights`."""
    shares = level_weights(first.shape[2])
    amplitudes = np.sqrt(shares / shares.sum())
    one, other = ((each * amplitudes).reshape(len(each), -1) for each in (first, second))

    def overlap(left: np.ndarray, right: np.ndarray) -> float:
        return float(np.linalg.norm(left @ right.conj().T) ** 2)

    return max(overlap(one, one) + overlap(other, other) - 2 * overlap(one, other), 0.0) ** 0.5
