"""Records with their states, gathered into families that share their rounds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ...model.interactions import Round
from ...model.round_maps import RoundMap, maps_of_runs
from ...model.round_models import RoundModel
from ...model.states import State, mean_amplitude
from ...protocols.interface import Protocol, fixed_settings
from ...records.record import Record
from ..measurement.exact_detector import shared_protocol

_BITS_AT_A_TIME = 2**21


class Preparation(NamedTuple):
    """How the coherent probes really come out.

    Attributes:
        amplitude: Their true α over the stated one.
        probe_photons: The thermal photons that the cavity held before it was displaced.
    """

    amplitude: float = 1.0
    probe_photons: float = 0.0


AS_STATED = Preparation()


@dataclass(frozen=True, eq=False)
class Run:
    """A record, and the state that went into it.

    Attributes:
        label: How it is named to the user.
        packed: Its bits, as in `Record.packed_bits`.
        protocol: The record's.
        state: As the user gave it.
        alpha: Its amplitude if it is a coherent state, and otherwise `None`.
        turn: The θ that was moved from the rounds into the state.
    """

    label: str
    packed: np.ndarray
    protocol: Protocol
    state: State
    alpha: complex | None
    turn: float

    @property
    def shots(self) -> int:
        return len(self.packed)

    def density_matrix(self, cutoff: int, prepared: Preparation = AS_STATED) -> np.ndarray:
        """exp(−iθn) ρ exp(iθn), which the family's rounds see as the record's see ρ."""
        if self.alpha is None:
            rho = self.state.density_matrix(cutoff)
        else:
            rho = displaced_thermal(prepared.amplitude * self.alpha, prepared.probe_photons, cutoff)
        n = np.arange(cutoff)
        return rho * np.exp(-1j * self.turn * (n[:, None] - n))

    def chunks(self, rounds: int, size: int = 0) -> Iterator[np.ndarray]:
        """The bits of the first rounds, a few shots at a time: shape (shots, rounds)."""
        size = size or max(1, _BITS_AT_A_TIME // rounds)
        for first in range(0, self.shots, size):
            yield unpacked(self.packed[first : first + size], rounds)


@dataclass(frozen=True, eq=False)
class Family:
    """Runs that have the same rounds, once θ is moved into their states."""

    settings: tuple[Round, ...]
    runs: tuple[Run, ...]

    @property
    def rounds(self) -> int:
        return len(self.settings)

    @property
    def is_counting(self) -> bool:
        return self.settings[0].theta is None

    @property
    def headroom(self) -> int:
        return self.runs[0].protocol.headroom

    def shortened(self, rounds: int) -> Family:
        """Only the first rounds."""
        return Family(self.settings[:rounds], self.runs)


def shared_maps(families: Sequence[Family], model: RoundModel, cutoff: int) -> list[list[RoundMap]]:
    """The maps of each family's rounds. Probes have like rounds in other orders, and share them."""
    made = iter(model.instruments([s for family in families for s in family.settings], cutoff))
    return maps_of_runs([list(islice(made, family.rounds)) for family in families])


def displaced_thermal(alpha: complex, photons: float, cutoff: int) -> np.ndarray:
    """D(α) ρ_thermal D(α)†, in a form that is exact on the lowest levels and smooth at n̄ = 0:

    ρ = exp(−|α|²/(1 + n̄))/(1 + n̄) · exp(βa†) (n̄/(1 + n̄))ⁿ exp(β*a),   β = α/(1 + n̄).
    """
    n = np.arange(cutoff)
    steps = np.maximum(n[:, None] - n, 0)
    sizes = np.exp((gammaln(n[:, None] + 1) - gammaln(n + 1)) / 2 - gammaln(steps + 1))
    raising = np.tril(sizes * complex(alpha / (1 + photons)) ** steps)  # exp(βa†)
    thermal = (photons / (1 + photons)) ** n / (1 + photons)
    return np.exp(-(abs(alpha) ** 2) / (1 + photons)) * raising * thermal @ raising.conj().T


def unpacked(packed: np.ndarray, rounds: int) -> np.ndarray:
    """The first rounds' bits, shape (shots, rounds)."""
    return np.unpackbits(packed, axis=1, count=rounds, bitorder="little")


def families_of(
    records: Sequence[Record], states: Sequence[State], model: RoundModel
) -> list[Family]:
    """The records, each with its state, by their rounds and otherwise in their order."""
    grouped: dict[tuple[Round, ...], list[Run]] = {}
    for record, state in zip(records, states, strict=True):
        protocol = record.protocol
        shared = shared_protocol(protocol, model)
        settings = fixed_settings(shared, "likelihood to calibrate by")
        turn = protocol.theta - shared.theta
        label = run_label(protocol, state)
        run = Run(label, record.packed_bits, protocol, state, _amplitude_if_coherent(state), turn)
        grouped.setdefault(tuple(settings), []).append(run)
    return [Family(settings, tuple(runs)) for settings, runs in grouped.items()]


def _amplitude_if_coherent(state: State) -> complex | None:
    """⟨n⟩ = |⟨a⟩|² for coherent states alone; the margin is for one that was cut off."""
    alpha = mean_amplitude(state)
    if not state.label:  # a fitted state is what it is
        return None
    return alpha if state.mean_photons - abs(alpha) ** 2 <= 1e-3 * state.mean_photons else None


def run_label(protocol: Protocol, state: State) -> str:
    """Such as "homodyne at 90° of coherent(2)"."""
    angle = f" at {np.degrees(protocol.theta):.4g}°" if protocol.has_phase else ""
    of = f" of {state.label}" if state.label else ""
    wait = "" if protocol.setting([]).interaction.angle else ", after a wait"
    return f"{protocol.name}{angle}{of}{wait}"


def has_rounds_to_compare(protocol: Protocol) -> bool:
    """Whether its rounds are fixed, and stay near the levels of a fitted state, as kicks do not."""
    return protocol.settings() is not None and protocol.weights() is not None


def fitted_state(rho: np.ndarray) -> State:
    """A fit's matrix as a state with no name."""
    weights, vectors = np.linalg.eigh(rho)
    return State(vectors * np.sqrt(np.maximum(weights, 0)), "")
