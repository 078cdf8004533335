"""The cavity's populations round by round, averaged over the outcomes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from .channels import cavity_channels
from .interactions import Round, ancilla_blocks
from .noise import Noise


def average_evolution(
    schedule: Iterable[Round], rho: np.ndarray, noise: Noise
) -> Iterator[tuple[float, np.ndarray]]:
    """For each round, the qubit's excitation probability and the populations afterwards."""
    cutoff = len(rho)
    channels = cavity_channels(noise, cutoff, noise.round_time)
    transfer = np.eye(cutoff)
    for channel in channels:
        transfer = (abs(channel) ** 2).sum(axis=0) @ transfer

    @lru_cache(maxsize=2)
    def blocks(setting: Round) -> np.ndarray:
        return ancilla_blocks(setting.unitary(cutoff), cutoff)

    populations, excited = rho.diagonal().real, 0.0
    roots = np.sqrt(np.arange(1, cutoff))
    for setting in schedule:
        if setting.conserves_excitations:
            # Populations then evolve by themselves, with no need for the coherences.
            imbalance = (1 - excited) * populations[1:] - excited * populations[:-1]
            flow = np.sin(setting.angle * roots) ** 2 * imbalance
            excitation = excited + flow.sum()
            populations = transfer @ (populations + np.diff(flow, prepend=0, append=0))
        else:
            kraus = blocks(setting) * np.sqrt([1 - excited, excited])[:, None, None]
            by_outcome = (kraus @ rho @ kraus.conj().swapaxes(-1, -2)).sum(axis=1)
            excitation, rho = np.trace(by_outcome[1]).real, by_outcome.sum(axis=0)
            for channel in channels:
                rho = (channel @ rho @ channel.conj().swapaxes(-1, -2)).sum(axis=0)
            populations = rho.diagonal().real
        yield float(excitation), populations
        excited = noise.reset_error
