"""Pulses for any angle from those of a few, by interpolation with a checked error."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

FAILED_CALIBRATION = 0.5
"""A size of the weighted errors; the presets stay below 0.2 at every angle."""

_PANEL_WIDTH = 0.25
_PANEL_NODES = 5
_TOLERATED_EXCESS = 1.3


class Tuned(NamedTuple):
    """An angle, its knobs, and the size of the weighted errors that they leave."""

    angle: float
    knobs: np.ndarray
    error: float


class Tunable(ABC):
    """Pulses with knobs, which are tuned for an angle."""

    harmless: ClassVar[float]
    """An error that is not worth tuning further."""

    @abstractmethod
    def tune(self, angle: float, guess: np.ndarray | None) -> np.ndarray:
        """The best knobs, from a guess if there is one."""

    @abstractmethod
    def error(self, angle: float, knobs: np.ndarray) -> float:
        """The size of the weighted errors."""

    def tuned(self, angle: float, guess: np.ndarray | None) -> Tuned:
        knobs = self.tune(angle, guess)
        return Tuned(angle, knobs, self.error(angle, knobs))

    def interpolated(self, nodes: Sequence[Tuned], angle: float) -> np.ndarray:
        """The knobs of the polynomial through the nodes, which are in rising order.

        They are tried on the model, and tuned further if they do clearly worse than the nodes did.
        """
        knobs = _polynomial(nodes, angle)
        error = self.error(angle, knobs)
        expected = np.interp(angle, [node.angle for node in nodes], [node.error for node in nodes])
        if error <= _TOLERATED_EXCESS * expected + self.harmless:
            return knobs
        nearest = min(nodes, key=lambda node: abs(node.angle - angle)).knobs
        return self.tune(angle, knobs if error < self.error(angle, nearest) else nearest)


def chebyshev_nodes(low: float, high: float, count: int) -> list[float]:
    """Angles within a range, in rising order, through which a polynomial is best laid."""
    return (low + (high - low) * (np.polynomial.chebyshev.chebpts1(count) + 1) / 2).tolist()


@dataclass(eq=False)
class KnobTable:
    """Knobs as a smooth function of the angle, so that a ramp costs little more than one angle.

    Angles are cut into fixed panels, each of which is tuned at its nodes when it is first needed.
    So an angle's pulses never depend on which other angles were asked for.
    """

    model: Tunable
    _nodes: list[Tuned] = field(default_factory=list)

    def at(self, angle: float) -> np.ndarray:
        """The knobs for an angle that is not negative."""
        panel = max(math.ceil(angle / _PANEL_WIDTH) - 1, 0)
        for number in range(len(self._nodes) // _PANEL_NODES, panel + 1):
            nodes = list(self._nodes)
            low = number * _PANEL_WIDTH
            for node in chebyshev_nodes(low, low + _PANEL_WIDTH, _PANEL_NODES):
                # Starting from the line through the last two nodes keeps to one solution.
                on_track = nodes and nodes[-1].error < FAILED_CALIBRATION
                guess = _polynomial(nodes[-2:], node) if on_track else None
                nodes.append(self.model.tuned(node, guess))
            self._nodes = nodes
        first = panel * _PANEL_NODES
        return self.model.interpolated(self._nodes[first : first + _PANEL_NODES], angle)


def lagrange_weights(nodes: np.ndarray, place: float) -> np.ndarray:
    """The weights of the values at `nodes` in the polynomial through them, at `place`."""
    others = ~np.eye(len(nodes), dtype=bool)
    gaps = np.where(others, nodes[:, None] - nodes, 1)
    return np.where(others, (place - nodes) / gaps, 1).prod(axis=1)


def _polynomial(nodes: Sequence[Tuned], angle: float) -> np.ndarray:
    weights = lagrange_weights(np.array([node.angle for node in nodes]), angle)
    return weights @ np.array([node.knobs for node in nodes])
