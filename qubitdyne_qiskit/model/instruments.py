"""A round as a quantum instrument on the cavity: Kraus operators for each recorded bit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from ..protocols.interface import Protocol, schedule
from .channels import cavity_channels, qubit_channel
from .interactions import Round, ancilla_blocks
from .noise import Noise, as_noise, readout_matrix


@dataclass(frozen=True, eq=False)
class Instrument:
    """One round, seen from the cavity.

    Attributes:
        kraus: For bit 0 and for bit 1, an array of shape (operators, cutoff, cutoff).
        afterwards: Channels that follow whatever the bit was. They are kept apart because their
            product with `kraus` would be many more operators.
    """

    kraus: tuple[np.ndarray, np.ndarray]
    afterwards: tuple[np.ndarray, ...] = ()


class RoundModel(ABC):
    """A description of the hardware that makes its own instruments, as a pulse-level device does.

    It is accepted wherever a `Noise` is.
    """

    _turns_with_theta: ClassVar[bool] = False
    """Whether a change of θ does no more than rotate the instrument in phase space."""

    @abstractmethod
    def _instruments(self, schedule: Sequence[Round], cutoff: int) -> list[Instrument]: ...

    @abstractmethod
    def _nearest_noise(self, schedule: Sequence[Round]) -> Noise:
        """The gate-level noise that best stands in for it in filters, previews and cutoffs."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What a record's file keeps of it."""


def check_noise(noise: Any) -> Noise | RoundModel:
    return noise if isinstance(noise, RoundModel) else as_noise(noise)


def nearest_noise(noise: Any, protocol: Protocol) -> Noise:
    if isinstance(noise, RoundModel):
        return noise._nearest_noise(schedule(protocol))
    return as_noise(noise)


def round_instruments(protocol: Protocol, noise: Any, cutoff: int) -> list[Instrument]:
    """An instrument for each round; equal rounds share one object."""
    if isinstance(noise, RoundModel):
        return noise._instruments(schedule(protocol), cutoff)
    noise = as_noise(noise)

    @cache
    def instrument(setting: Round, after_reset: bool) -> Instrument:
        return _gate_instrument(setting, noise, cutoff, after_reset=after_reset)

    return [
        instrument(s, k > 0 and noise.reset_error > 0) for k, s in enumerate(schedule(protocol))
    ]


def _gate_instrument(
    setting: Round, noise: Noise, cutoff: int, *, after_reset: bool = True
) -> Instrument:
    """The instrument of ideal gates under `noise`. The first round follows no reset."""
    excited = noise.reset_error if after_reset else 0.0
    blocks = ancilla_blocks(setting.unitary(cutoff), cutoff)
    on_qubit = setting.basis_rotation() @ qubit_channel(noise, noise._qubit_exposure)
    branches = np.einsum("kto,oimn->tkimn", on_qubit, blocks)
    probabilities = readout_matrix(noise.readout_error)[:, None, None, :] * np.array(
        [[1 - excited], [excited]]
    )

    def recorded_as(bit: int) -> np.ndarray:
        weighted = np.sqrt(probabilities[..., bit, None, None]) * branches
        return weighted[weighted.any(axis=(-2, -1))]

    return Instrument(
        (recorded_as(0), recorded_as(1)), cavity_channels(noise, cutoff, noise.round_time)
    )
