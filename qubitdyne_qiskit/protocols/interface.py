"""What every protocol says: each round's setting, a shot's value, and the levels that it needs."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..model import channels
from ..model.checks import (
    MAX_CUTOFF,
    as_list,
    check_choice,
    check_cutoff,
    check_integer,
    collecting_warnings,
    read_only,
    shown,
    warn,
)
from ..model.interactions import Round, conserve_excitations
from ..model.record_sums import average_evolution, moments, populations_of
from ..model.round_maps import round_maps
from ..model.round_models import Noise, RoundModel
from ..model.states import NEGLIGIBLE_WEIGHT, State, smallest_cutoff, weight_beyond
from .histories import HistoryTree, all_histories
from .weights import FILTERS, Filter, FilterChoice, given_weights

MAX_ANGLES = 1000
_INTOLERABLE_WEIGHT = 1e-2
DISPLACED_HEADROOM = 3
"""One level for the photon that a round takes, and two to keep a truncated D(β) from the edge."""

RECORD_REGISTER = "record"
"""The classical register that a protocol's rounds write."""

QUADRATURE, AMPLITUDE, PHOTON_NUMBER = "quadrature", "amplitude", "photon_number"
LOG_SCORE = "log_score"

PROTOCOLS: dict[str, type[Protocol]] = {}
"""Every protocol class that has been defined, by its `kind`, so that files can name it."""


class Shortcut(ABC):
    """A protocol's own fast way to the exact distribution of its values."""

    @abstractmethod
    def probabilities(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The values, which may repeat, and their probabilities."""

    @abstractmethod
    def effects(self, cutoff: int, edges: np.ndarray) -> np.ndarray:
        """The POVM of the value's falling between these edges, shape (bins, cutoff, cutoff)."""


class Protocol(ABC):
    """A way to measure the cavity, in `rounds` measurements of the qubit.

    To define one, write a frozen dataclass with a `kind`, `rounds`, and two methods:

    - `settings`, if the rounds are fixed; or `setting`, if they depend on the bits so far.
    - `weights`, if a shot's value is a weighted sum of its outcomes; or else `values`.

    Circuits, sampling, files, the exact distribution and tomography follow. With `settings` and
    `weights` they work at any length. Otherwise the circuit is a decision tree of up to 10 rounds,
    and the exact distribution lists the records of up to 12. The other methods have general
    defaults, which our own protocols replace by faster ones.

    Attributes:
        kind: Its name in files and summaries.
        measures: What the value estimates: "quadrature" is x_θ, "amplitude" is the complex
            x_θ + i x_{θ+π/2}, and "photon_number" is n. An aimed protocol's "log_score" is a
            shot's evidence for its target.
        rounds: How many times the qubit is measured.
        theta: The quadrature's angle θ.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class OneSwap(qd.Protocol):
        ...     kind, rounds = "one_swap", 1
        ...     def settings(self):
        ...         return [qd.Round(qd.PartialSwap(np.pi / 2), theta=0.0)]
        ...     def weights(self):
        ...         return np.array([0.5**0.5])
        >>> round(qd.distribution(OneSwap(), [0.8, 0.6]).mean(), 3)  # √2·0.8·0.6
        0.679
    """

    kind: ClassVar[str]
    measures: ClassVar[str] = QUADRATURE
    rounds: int
    theta: float = 0.0

    matched_filter: ClassVar[str] = FILTERS[0]
    """The named filter that keeps the most information."""
    survives_truncation: ClassVar[bool] = False
    """Whether its values stay right when the run pumps the cavity beyond the cutoff."""
    remedy_for_heating: ClassVar[str] = "lower thermal_photons, reset_error or leakage"
    """What to do if it pumps the cavity beyond the largest cutoff."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            if PROTOCOLS.get(cls.kind, cls).__qualname__ != cls.__qualname__:
                raise ValueError(f"kind {cls.kind!r} belongs to another protocol; choose your own")
            PROTOCOLS[cls.kind] = cls

    # What is done in each round

    def settings(self) -> list[Round] | None:
        """Every round's setting, or `None` if they depend on the bits.

        Example:
            >>> [each.theta for each in qd.Homodyne(qd.Coupling([0.1, 0.2]), 0.5).settings()]
            [0.5, 0.5]
        """
        return None

    def setting(self, bits: Sequence[int]) -> Round:
        """The setting of the round that follows these bits, round 0 first.

        Example:
            >>> qd.Homodyne(qd.Coupling([0.1, 0.2])).setting([1]).interaction.angle
            0.2
        """
        if (fixed := self.settings()) is None:
            raise TypeError(f"{type(self).__name__} must define settings() or setting(bits)")
        return fixed[len(bits)]

    def settings_after(self, histories: np.ndarray) -> list[Round]:
        """`setting` for each row of an array of bits."""
        return [self.setting(bits) for bits in histories.tolist()]

    def outline(self) -> list[Round]:
        """The settings if every bit is 0: enough for timing and estimates, and nothing exact."""
        return self.settings() or [self.setting([0] * done) for done in range(self.rounds)]

    @property
    def feedback(self) -> str:
        """How a circuit follows the bits.

        "tree" tests them all in turn, "additive" adds a phase for each 1, and "posterior" has our
        own backend compute adaptive phase estimation's phase.
        """
        return "tree"

    # What a shot's value is

    def weights(self) -> np.ndarray | None:
        """The f_k of J = Σ f_k X_k, with X = 1 − 2·bit; `None` if the value is no such sum.

        Example:
            >>> qd.PhotonCounting(qd.Coupling([0.1, 0.2])).weights()
            array([-0.5, -0.5])
        """
        return None

    def values(self, bits: np.ndarray) -> np.ndarray:
        """Each shot's value, at vacuum variance 1/2, from bits of shape (shots, rounds).

        Example:
            >>> qd.PhotonCounting(qd.Coupling([0.1, 0.2])).values(np.array([[1, 1], [0, 1]]))
            array([2., 1.])
        """
        if (chosen := self.filter(FILTERS[0], Noise())) is None:
            raise TypeError(f"{type(self).__name__} must define weights() or values(bits)")
        return chosen.offset + (1 - 2 * bits.astype(int)) @ chosen.weights

    def filter(self, choice: FilterChoice, noise: Noise) -> Filter | None:
        """The chosen filter at vacuum variance 1/2, or `None` if `values` is to be used."""
        own = self.weights()
        if isinstance(choice, str) and check_choice("filter", choice, FILTERS) == FILTERS[0]:
            return None if own is None else Filter(read_only(np.asarray(own)))
        if own is None:
            raise ValueError(
                f"{self.name} has no filter: its value is not a weighted sum of the bits"
            )
        if isinstance(choice, str):
            raise ValueError(f"{self.name} has no filter {choice!r}; give your own weights")
        return Filter(given_weights(choice, np.ones_like(own)))

    @property
    def resolution(self) -> float:
        """The usual step between its values, over which a discrete density is averaged."""
        return 1.0

    def shortcut(self, model: RoundModel) -> Shortcut | None:
        """Its own way to the exact distribution under this model, if it has one."""
        return None

    def at_zero_phase(self) -> Self | None:
        """The same at θ = 0, if θ does no more than rotate it in phase space."""
        return None

    # What it does to the cavity, and what to warn of

    def photon_flow(self, state: State, noise: Noise, cutoff: int) -> tuple[np.ndarray, np.ndarray]:
        """The qubit's excitation in each round, and ⟨n⟩ at the start and after each round."""
        rho = state.density_matrix(cutoff)
        excitation, populations = zip(*average_evolution(self.outline(), rho, noise), strict=True)
        if self.settings() is None:
            populations = tuple(self._populations(rho, noise))
        photons = np.array([rho.diagonal().real, *populations]) @ np.arange(cutoff)
        return np.array(excitation), photons

    def weight_beyond(self, state: State, noise: Noise) -> np.ndarray:
        """For each cutoff, the most weight that lies beyond it at any round."""
        initial = weight_beyond(state.populations)
        fixed = self.settings()
        conserves = fixed is not None and conserve_excitations(fixed)
        if conserves and not (channels.adds_photons(noise) or noise.can_start_excited(fixed or [])):
            return initial
        levels = state.cutoff + 8
        while True:
            worst = np.append(initial, np.zeros(levels))[: levels + 1]
            for populations in self._populations(state.density_matrix(levels), noise):
                worst = np.maximum(worst, weight_beyond(populations))
            if worst[levels - 4] < NEGLIGIBLE_WEIGHT or levels > MAX_CUTOFF:
                return worst
            levels = min(2 * levels, MAX_CUTOFF + 8)

    @property
    def headroom(self) -> int:
        """Levels that the state visits within a round, and has left again by its end."""
        return DISPLACED_HEADROOM if any(each.displacement for each in self.outline()) else 0

    def representative(self) -> Protocol:
        """One protocol for all that empty or fill the cavity alike."""
        return self

    def collection_efficiency(self, noise: Noise) -> float:
        """The share of a weak field's signal that reaches the qubit; NaN if there is none."""
        return np.nan

    def moments(self, state: State, noise: Noise, cutoff: int) -> np.ndarray:
        """The value's mean and variance, shape (parts, 2), near enough to judge the noise by."""
        rho = state.density_matrix(cutoff)
        fixed = self.settings()
        chosen = self.filter(FILTERS[0], noise)
        if fixed is not None and chosen is not None:
            maps = round_maps(noise.instruments(fixed, cutoff))
            return np.array([moments(maps, part, rho) for part in real_parts(chosen.weights)])
        chances = self.histories(noise, cutoff).probabilities(rho)
        parts = real_parts(self.values(all_histories(self.rounds)))
        return np.array([[chances @ v, chances @ v**2 - (chances @ v) ** 2] for v in parts])

    def doubts(self, state: State, excitation: np.ndarray, photons: np.ndarray) -> list[str]:
        """Why its values will not follow an ideal detector, given its `photon_flow`."""
        return []

    @property
    def for_tomography(self) -> bool:
        """Whether its bits are meant for the exact detector, so that a run has no `doubts`."""
        return False

    def simplifications(self) -> Iterator[tuple[str, Protocol]]:
        """For an error budget: the name of each approximation in it, and the protocol without."""
        return iter(())

    def histories(self, model: RoundModel, cutoff: int) -> HistoryTree:
        """Its rounds' instruments, for every history of bits."""
        return HistoryTree(self.settings_after, self.rounds, model.actions, cutoff)

    def _populations(self, rho: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        if (fixed := self.settings()) is not None:
            return (populations for _, populations in average_evolution(fixed, rho, noise))
        return (
            populations_of({level: part.sum(axis=0) for level, part in states.items()})
            for states in self.histories(noise, len(rho)).states(rho)
        )

    def at_angles(self, count: int) -> list[Self]:
        """Copies at `count` quadrature angles, θ + πk/count, as tomography needs them.

        Returns:
            A list of protocols, which `run` takes as it is.

        Example:
            >>> [round(p.theta, 3) for p in qd.Homodyne(qd.Coupling([0.1])).at_angles(4)]
            [0.0, 0.785, 1.571, 2.356]
        """
        count = check_integer("count", count, 1, MAX_ANGLES)
        fields = self.to_dict()
        if "theta" not in fields:
            raise ValueError(f"{self.name} has no angle theta")
        del fields["kind"]
        angles = self.theta + np.pi * np.arange(count) / count
        return [self.from_fields(fields | {"theta": theta}) for theta in angles.tolist()]

    # Names and files

    @property
    def name(self) -> str:
        """Its kind, in words."""
        return self.kind.replace("_", " ")

    @property
    def per_cavity(self) -> tuple[Protocol, ...]:
        """Itself alone, so that one cavity can be treated as the several of a `Joint` are."""
        return (self,)

    @property
    def has_phase(self) -> bool:
        """Whether `theta` means anything."""
        return self.measures not in (PHOTON_NUMBER, LOG_SCORE)

    def to_dict(self) -> dict[str, Any]:
        """Its kind and its fields, as JSON can hold them."""
        if not dataclasses.is_dataclass(self):
            raise TypeError(f"{type(self).__name__} must be a dataclass, or define to_dict()")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"kind": self.kind, **fields}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """From what `to_dict` gave, less the kind."""
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})


def real_parts(values: np.ndarray) -> list[np.ndarray]:
    """The values if they are real, and otherwise their real and their imaginary part."""
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


def fixed_settings(protocol: Protocol, purpose: str) -> list[Round]:
    """The settings, unless they depend on the bits, in which case it has no `purpose`."""
    if (settings := protocol.settings()) is None:
        raise ValueError(f"this {protocol.name} has no {purpose}: its rounds depend on the bits")
    return settings


def read_protocol(stored: Mapping[str, Any]) -> Protocol:
    """From `Protocol.to_dict`, among the classes defined so far."""
    fields = dict(stored)
    kind = fields.pop("kind")
    if not isinstance(kind, str):
        raise TypeError(f"kind must be a name, got {shown(kind)}")
    if kind not in PROTOCOLS:
        raise ValueError(f"protocol {shown(kind)} is unknown; import the module that defines it")
    with collecting_warnings():  # a slip of units had its warning when the protocol was made
        return PROTOCOLS[kind].from_fields(fields)


def check_protocol(protocol: object) -> Protocol:
    if hasattr(protocol, "shared_ancilla"):
        raise TypeError(
            "this takes one cavity's protocol, and not a Joint; give joint.protocols[k]"
        )
    if not isinstance(protocol, Protocol):
        raise TypeError(
            "protocol must be a Homodyne, Heterodyne, PhotonCounting or PhaseEstimation, "
            f"got {shown(protocol)}"
        )
    return protocol


def listed_protocols(given: Protocol | Iterable[Protocol]) -> list[Protocol]:
    """One protocol or several, each checked."""
    if not (many := as_list(given)):
        raise ValueError("protocol must not be an empty list")
    return [check_protocol(each) for each in many]


def choose_cutoff(protocols: Sequence[Protocol], state: State, noise: Noise, cutoff: object) -> int:
    """The smallest cutoff that loses under 1e-4 at every round, or a check of the given one."""
    cutoff = None if cutoff is None else check_cutoff(cutoff)
    tail = np.zeros(MAX_CUTOFF + 1)
    for protocol in dict.fromkeys(each.representative() for each in protocols):
        worst = protocol.weight_beyond(state, noise)[: len(tail)]
        tail[: len(worst)] = np.maximum(tail[: len(worst)], worst)
        if tail[-1] >= NEGLIGIBLE_WEIGHT:
            raise ValueError(
                f"the run pumps the cavity beyond the largest cutoff, {MAX_CUTOFF}; "
                f"{protocol.remedy_for_heating}"
            )
    needed = smallest_cutoff(tail)
    if cutoff is None:
        return min(needed + max(each.headroom for each in protocols), MAX_CUTOFF)
    if tail[cutoff] >= NEGLIGIBLE_WEIGHT:
        when = "" if needed == state.cutoff else " as the run adds photons"
        message = (
            f"cutoff {cutoff} loses {tail[cutoff]:.2g} of the weight of state {state.label}{when}; "
            f"it needs cutoff {needed}"
        )
        harmless = all(each.survives_truncation for each in protocols) and cutoff >= state.cutoff
        if tail[cutoff] > _INTOLERABLE_WEIGHT and not harmless:
            raise ValueError(message)
        warn(message)
    return cutoff
