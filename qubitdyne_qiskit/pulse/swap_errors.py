"""How far some pulses are from the partial SWAP, once the frames have taken up all they can."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .events import FrameChange

_TRIAL_TURNS = np.linspace(-np.pi, np.pi, 256)


@dataclass(frozen=True, eq=False)
class SwapTarget:
    """The amplitudes ⟨level, n| U |g, start⟩ that are compared with the partial SWAP's.

    An error in g returns every round, and a shot lasts 1/φ² rounds, so it has the weight 1/φ². One
    in e or f happens once for each photon, and has 1/φ. Both fall as exp(−start/(2·photons)).

    Attributes:
        angle: φ.
        level: For each amplitude, the transmon's level at the end.
        n: The photons at the end.
        start: The photons at the start.
        scale: What stands for φ in the weights, so that they stay finite.
        photons: The scale of the photon numbers that matter.
    """

    angle: float
    level: np.ndarray
    n: np.ndarray
    start: np.ndarray
    scale: float
    photons: float

    @staticmethod
    def of(angle: float, level: np.ndarray, n: np.ndarray, start: np.ndarray) -> SwapTarget:
        """With the usual weights. Large angles are for a cavity that is nearly empty."""
        photons = 4 / (1 + (angle / 0.6) ** 2)
        return SwapTarget(angle, level, n, start, float(np.hypot(angle, 0.05)), photons)

    @cached_property
    def ideal(self) -> np.ndarray:
        """cos(φ√start) in g, and −i sin(φ√start) in e with one photon fewer."""
        turn = self.angle * np.sqrt(self.start)
        return self._kept * np.where(self.level, -1j * np.sin(turn), np.cos(turn))

    @cached_property
    def weights(self) -> np.ndarray:
        by_level = np.where(self.level, 1 / self.scale, 1 / self.scale**2)
        return by_level * np.exp(-self.start / (2 * self.photons))

    @cached_property
    def _kept(self) -> np.ndarray:
        return (self.level < 2) & (self.level + self.n == self.start)

    @cached_property
    def _trial_factors(self) -> np.ndarray:
        return np.exp(1j * np.outer(self.n[self._kept], _TRIAL_TURNS))

    def match(self, made: np.ndarray) -> SwapMatch:
        """The phases that maximise Σ weights² Re[ideal*·exp(i(c·n + q·level − common))·made]."""
        overlaps = (self.ideal.conj() * made * self.weights**2)[self._kept]
        n = self.n[self._kept]
        level = self.level[self._kept]
        in_level = np.array([level == 0, level == 1])

        quality = abs((in_level * overlaps) @ self._trial_factors).sum(axis=0)
        cavity = _TRIAL_TURNS[quality.argmax()]
        for _ in range(4):  # Newton's method, with each level's best phase taken out
            turned = overlaps * np.exp(1j * cavity * n)
            level_phases = np.angle(in_level @ turned)
            turned *= np.exp(-1j * level_phases[level])
            sizes = in_level * abs(turned)
            mean_n = sizes @ n / np.maximum(sizes.sum(axis=1), 1e-300)
            centred = n - mean_n[level]
            cavity -= (turned.imag @ centred) / (turned.real @ centred**2)
        common = level_phases[0]
        qubit = common - level_phases[1]

        factors = self.weights * np.exp(1j * (cavity * self.n + qubit * self.level - common))
        return SwapMatch(self, FrameChange(float(cavity), float(qubit)), factors, factors * made)


@dataclass(frozen=True, eq=False)
class SwapMatch:
    """Amplitudes, brought as near to their target as frames can.

    Attributes:
        target: What they were compared with.
        frame: The frame change that does so.
        factors: The weight and the phase that each was multiplied by.
        matched: The amplitudes times `factors`.
    """

    target: SwapTarget
    frame: FrameChange
    factors: np.ndarray
    matched: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """weights·(matched − ideal)."""
        return self.matched - self.target.weights * self.target.ideal

    @property
    def size(self) -> float:
        """The norm of `errors`: about the error of a whole shot's state, in equal rounds."""
        return float(np.linalg.norm(self.errors))

    def slopes(self, of_made: np.ndarray) -> np.ndarray:
        """The errors' slopes from the amplitudes' (amplitudes, knobs), as the frames follow."""
        target = self.target
        generators = np.array([target.n, target.level, np.ones_like(target.n)]).T
        of_frames = 1j * self.matched[:, None] * generators
        raw = self.factors[:, None] * of_made
        overlaps = (of_frames.conj().T @ of_frames).real
        followed = np.linalg.lstsq(overlaps, (of_frames.conj().T @ raw).real, rcond=1e-12)[0]
        return raw - of_frames @ followed
