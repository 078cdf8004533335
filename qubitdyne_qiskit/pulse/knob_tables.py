"""Pulses for any angle from those of a few, by interpolation with a checked error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_PANEL_WIDTH = 0.25
_PANEL_NODES = np.polynomial.chebyshev.chebpts1(5)
_TOLERATED_EXCESS = 1.3


class Tuned(NamedTuple):
    """Knobs, and the size of the weighted errors that they leave."""

    knobs: np.ndarray
    error: float


@dataclass(eq=False)
class KnobTable:
    """Knobs as a smooth function of the angle, so that a ramp costs little more than one angle.

    Angles are cut into fixed panels. A panel is tuned at its five Chebyshev nodes when it is first
    needed, so an angle's pulses never depend on which other angles were asked for. Interpolated
    knobs are tried on the model, and tuned further if they do clearly worse than the nodes did.

    Attributes:
        tune: From an angle and a guess at the knobs, which is `None` at first, to the best knobs.
        error: From an angle and knobs to the size of the errors.
        harmless: An error that is not worth tuning further.
    """

    tune: Callable[[float, np.ndarray | None], np.ndarray]
    error: Callable[[float, np.ndarray], float]
    harmless: float
    _panels: list[Sequence[Tuned]] = field(default_factory=list)

    def at(self, angle: float) -> Tuned:
        """The knobs for an angle that is not negative."""
        number = int(angle / _PANEL_WIDTH)
        nodes = self._panel(number)
        place = 2 * (angle / _PANEL_WIDTH - number) - 1
        knobs = _polynomial(_PANEL_NODES, [node.knobs for node in nodes], place)
        error = self.error(angle, knobs)
        expected = np.interp(place, _PANEL_NODES, [node.error for node in nodes])
        if error > _TOLERATED_EXCESS * expected + self.harmless:
            nearest = nodes[np.argmin(abs(_PANEL_NODES - place))].knobs
            knobs = self.tune(angle, knobs if error < self.error(angle, nearest) else nearest)
            error = self.error(angle, knobs)
        return Tuned(knobs, error)

    def _panel(self, number: int) -> Sequence[Tuned]:
        """Each node starts from the line through the two before it, which keeps to one solution."""
        while len(self._panels) <= number:
            done = [node for panel in self._panels for node in panel]
            panels = np.arange(len(self._panels) + 1)[:, None]
            angles = (_PANEL_WIDTH * (panels + (_PANEL_NODES + 1) / 2)).ravel()
            for angle in angles[len(done) :].tolist():
                earlier = [node.knobs for node in done[-2:]]
                places = angles[: len(done)][-2:]
                knobs = self.tune(angle, _polynomial(places, earlier, angle) if done else None)
                done.append(Tuned(knobs, self.error(angle, knobs)))
            self._panels.append(done[-len(_PANEL_NODES) :])
        return self._panels[number]


def lagrange_weights(nodes: np.ndarray, place: float) -> np.ndarray:
    """The weights of the values at `nodes` in the polynomial through them, at `place`."""
    others = ~np.eye(len(nodes), dtype=bool)
    gaps = np.where(others, nodes[:, None] - nodes, 1)
    return np.where(others, (place - nodes) / gaps, 1).prod(axis=1)


def _polynomial(nodes: np.ndarray, values: Sequence[np.ndarray], place: float) -> np.ndarray:
    return lagrange_weights(nodes, place) @ np.array(values)
