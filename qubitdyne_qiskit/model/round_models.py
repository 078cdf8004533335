"""What turns a round's setting into its instrument: the interface, and `Noise`."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from .._support.envelope import later_key
from .channels import is_phase_insensitive
from .checks import MAX_CUTOFF, check_choice, collecting_warnings, warn
from .gate_instruments import gate_instrument
from .instruments import ByLevel, Instrument
from .interactions import Round, Sideband
from .noise import (
    SIDEBAND_FIELDS,
    NoiseParameters,
    flip_probabilities,
    has_sideband_faults,
    pure_dephasing_time,
)
from .parameters import Parameter, Value, parameters_of

_Model = TypeVar("_Model", bound="RoundModel")


class NoExactDistribution(ValueError):
    """The exact distribution is out of reach for this protocol and model; sampling may work."""


class ErrorSource(NamedTuple):
    """A row of an error budget: a name, and the model without and with that source."""

    name: str
    off: RoundModel
    on: RoundModel


class RoundAction(Protocol):
    """What an `Instrument` does to states and effects, without its Kraus operators."""

    @property
    def levels(self) -> int: ...
    def initial(self, rho: np.ndarray) -> ByLevel: ...
    def on_cavity(self, effects: ByLevel) -> np.ndarray: ...
    def apply(self, states: ByLevel, bit: int) -> ByLevel: ...
    def adjoint(self, effects: ByLevel, bit: int) -> ByLevel: ...


@dataclass(frozen=True, kw_only=True, repr=False)
class RoundModel(ABC):
    """A description of the hardware that turns settings into instruments: `Noise`, or a `Device`.

    A subclass is a frozen dataclass whose numbers are declared with `parameters.parameter`.
    """

    stored_as: ClassVar[str]
    """The key under which files keep `to_dict()`."""
    interaction: ClassVar[str] = "partial_swap"
    """The interaction that it plays by default."""

    @abstractmethod
    def instruments(self, settings: Sequence[Round], cutoff: int) -> list[Instrument]:
        """An instrument for each setting; equal settings share one object."""

    def actions(self, settings: Sequence[Round], cutoff: int) -> Sequence[RoundAction]:
        """`instruments`, or what acts as they do and is cheaper where few rounds are alike."""
        return self.instruments(settings, cutoff)

    @abstractmethod
    def gate_level(self, settings: Sequence[Round]) -> Noise:
        """The `Noise` that best stands in for it, at little cost, in filters, previews and cutoffs.

        It refuses settings that the machine cannot play.
        """

    @property
    @abstractmethod
    def description(self) -> str:
        """A few words that name it in a summary."""

    @property
    def turns_with_theta(self) -> bool:
        """Whether θ does no more than rotate a partial SWAP's instrument in phase space."""
        return False

    @property
    def max_angle(self) -> float:
        """The largest φ that one step of an interaction can reach."""
        return np.inf

    def most_levels(self, cutoff: int) -> int:
        """How many Fock levels tomography may follow the rounds in, to fit `cutoff` of them."""
        return MAX_CUTOFF

    def doubts(self, settings: Sequence[Round], cutoff: int) -> list[str]:
        """Warnings for `preview`, `run` and `export` about what `gate_level` leaves out."""
        return []

    def remarks(self, settings: Sequence[Round], cutoff: int) -> list[str]:
        """Lines for a printed `Preview`, such as how well pulses are calibrated."""
        return []

    @property
    def drift_steps(self) -> dict[str, float]:
        """For a budget's tolerances: each parameter that pulses rely on, and a small change."""
        return {}

    def drifted(self, **changes: object) -> Self:
        """The model after its machine has changed, with nothing tuned anew."""
        return self.replace(**changes)

    @classmethod
    def parameters(cls) -> tuple[Parameter, ...]:
        """Each parameter's name, unit, default and meaning.

        Example:
            >>> [(p.name, p.unit) for p in qd.Noise.parameters()][:2]
            [('round_time', 's'), ('cavity_t1', 's')]
        """
        return parameters_of(cls)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed.

        Example:
            >>> qd.Noise(cavity_t1="500 us").replace(detuning="3 kHz")
            Noise(cavity_t1=0.0005, detuning=3000.0)
        """
        names = [field.name for field in dataclasses.fields(self)]
        known = {check_choice("a field", name, names): value for name, value in changes.items()}
        readers = {each.name: each.read for each in self.parameters()}
        read = {name: readers[name](v) if name in readers else v for name, v in known.items()}
        with collecting_warnings():  # slips in the other fields have had their warning
            return dataclasses.replace(self, **read)

    def to_dict(self) -> dict[str, object]:
        """Its fields as plain values, for files. Those of later editions are there only if set."""
        return stored_table(self, dataclasses.asdict(self))

    def sources(self) -> dict[str, tuple[Parameter, ...]]:
        """The sources of error that are on, each with its parameters."""
        found: dict[str, tuple[Parameter, ...]] = {}
        for each in self.parameters():
            if each.source and np.any(self._alone(each) or 0):
                found[each.source] = (*found.get(each.source, ()), each)
        return found

    def with_only(self, *sources: str) -> Self:
        """A copy with all other sources of error switched off."""
        values = {
            each.name: self._alone(each, sources) if each.source in sources else each.default
            for each in self.parameters()
            if each.source
        }
        with collecting_warnings():
            return self.replace(**values)

    def error_sources(self) -> Iterator[ErrorSource]:
        """Each source that is on, switched on by itself."""
        for name, parameters in self.sources().items():
            beside = parameters[0].beside
            yield ErrorSource(name, self.with_only(*beside), self.with_only(name, *beside))

    def _alone(self, parameter: Parameter, sources: Sequence[str] = ()) -> Value:
        """Its value among these sources. T₂ includes relaxation, which is a source of its own."""
        value = getattr(self, parameter.name)
        if parameter.name == "qubit_t2" and "qubit relaxation" not in sources:
            return pure_dephasing_time(getattr(self, "qubit_t1", None), value)
        return value


def stored_table(model: object, values: Mapping[str, object]) -> dict[str, object]:
    """A model's values for a file: those of a later edition are marked, or left out if unset."""
    table = dict(values)
    kind: type = type(model)
    for each in parameters_of(kind):
        if each.edition and (value := table.pop(each.name, each.default)) != each.default:
            table[later_key(each.name, each.edition)] = value
    return table


def _frozen(kind: type[_Model]) -> type[_Model]:
    """`dataclass`, unseen by mypy, which would take an inherited `OrText` field to hold text."""
    return dataclass(frozen=True, kw_only=True, repr=False)(kind)


@_frozen
class Noise(NoiseParameters, RoundModel):
    """What goes wrong in a round. Every field is optional.

    Times are in seconds, frequencies in hertz and angles in radians; text with a unit, such as
    "500 us", works too. Below, n = a†a and T is `round_time`.

    A round is: its displacement, if any; the interaction; the cavity's decoherence for `round_time`
    and the qubit's for `qubit_time`; the basis rotation; the measurement; the cavity's turn in e;
    the frame change by the recorded bit; the reset; the decay of f; `reset_error`.

    Attributes:
        round_time: The whole round, readout and reset included. The default is the paper's 1 µs.
        cavity_t1: Energy lifetime of the cavity.
        cavity_tphi: Pure dephasing time: ρ_mn decays as exp(−(m − n)² t/cavity_tphi).
        thermal_photons: The photon number that the cavity relaxes to. Needs `cavity_t1`.
        kerr: K/2π, with H = (K/2) a†a†aa.
        qubit_t1: Energy lifetime of the qubit.
        qubit_t2: Its coherence time, at most 2·`qubit_t1`, which is the default.
        qubit_time: How long the qubit decoheres before its basis rotation. The default is the
            whole round, the worst case. Decay that spoils a readout belongs in `readout_error`.
        readout_error: Probability of recording the wrong bit, or the pair
            (P(1 recorded | g), P(0 recorded | e)). The qubit itself is not flipped.
        reset_error: Probability that a reset leaves the qubit in e, where it would have left g.
        detuning: Δ, the cavity's frequency minus its frame's: exp(−2πiΔTn) in each round.
        coupling_error: ε; every angle is played as φ(1 + ε).
        phase_offset: δ; the quadrature that is read is θ + δ.
        rotation_error: The basis rotation is played as R(−t(1 + this), θ), for a tilt t.
        excited_rotation: r; exp(−irn) acts when the qubit was truly found in e.
        excited_time: The time over which r builds up. A decay of the qubit cuts it short.
        feed_forward: f; exp(+ifn) acts when the recorded bit is 1. With f = r it undoes the turn.
        initial_excitation: Probability that the qubit is in e when the first round begins.
        leakage: Probability that a measurement which finds e leaves the qubit in f, in place of
            the turn and the reset. In f it does not swap, records 1 and ignores the reset, and the
            cavity loses all coherence between photon numbers.
        leakage_time: The lifetime of f, which decays to e at the end of a round with probability
            1 − exp(−T/leakage_time). By default f lasts the whole shot.
        readout_error_per_photon: With n photons after the interaction, a bit is wrong with
            probability `readout_error` + n·this. The photons never take that above 1/2.
        displacement_error: ε; a round's displacement is played as β(1 + ε), whatever the qubit's
            level. `phase_offset` does not turn it: the cavity's drive defines the phase. `run`
            also makes a calibration's probes with this error, and any `DisplacementGate`.
        trotter_asymmetry: A Trotter step of angle φ has its two displacements along x larger by
            the factor 1 + this·φ². Pulses that are tuned towards the partial SWAP have about 0.25.
        sideband_decay: This field and the next five act only with `interaction="sideband"`, which
            swaps between g and f and then exchanges e and f. With probability this·sin²(φ√n), f
            decays meanwhile: a photon and the cavity's phase are lost, and the readout finds f.
        sideband_dephasing: With probability n·this, at any φ, they are lost and the qubit is in e.
        sideband_loss: This share of the round's photon loss comes while the qubit holds what it has
            swapped. The dispersive shift then erases the qubit's phase with each photon lost.
        shelving: Probability that a round which starts in e does not swap, and finds f; on a real
            sideband it is 1. Such an f reads as e does. A feedback reset leaves it there, and the
            next round then swaps as an ordinary one does from e.
        shelved_rotation: The cavity turns by exp(−i·this·n) in a round that shelves.
        shelved_kerr: It also gains exp(−i·this·n(n − 1)/2), since a comb cancels the Kerr phase
            only from g. Both stand for the next round's too, if that starts in f.

    Example:
        >>> noise = qd.Noise(cavity_t1="500 us", readout_error=(0.01, 0.03), detuning=3e3)
        >>> noise.cavity_t1
        0.0005
    """

    stored_as = "noise"

    def instruments(self, settings: Sequence[Round], cutoff: int) -> list[Instrument]:
        distinct = dict.fromkeys(settings)
        leave_f = {(s.interaction.name, s.reset) == (Sideband.name, "feedback") for s in distinct}
        if len(leave_f) > 1 and has_sideband_faults(self):
            raise ValueError(
                "a sideband with a feedback reset can leave f, which this Noise cannot follow into "
                f"other kinds of round; use one kind, or set {', '.join(SIDEBAND_FIELDS)} to 0"
            )
        starts = 2 if self.can_start_excited(list(distinct)) else 1
        made = {each: gate_instrument(each, self, cutoff, starts=starts) for each in distinct}
        return [made[each] for each in settings]

    def can_start_excited(self, settings: Sequence[Round]) -> bool:
        """Whether a round can find the qubit in e when it begins."""
        if self.reset_error or self.initial_excitation or self.leakage:
            return True
        misread = any(flip_probabilities(self.readout_error)) or self.readout_error_per_photon > 0
        misled = misread or self.excited_time > 0 or self.sideband_decay > 0
        return misled and any(s.reset == "feedback" for s in settings)

    def gate_level(self, settings: Sequence[Round]) -> Noise:
        return self

    @property
    def description(self) -> str:
        return repr(self)

    @property
    def turns_with_theta(self) -> bool:
        return is_phase_insensitive(self)

    def __repr__(self) -> str:
        changed = [p.name for p in self.parameters() if getattr(self, p.name) != p.default]
        return f"Noise({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


class NoiseEstimate(ABC):
    """A `Noise` that was measured, with its uncertainty. It is accepted wherever a `Noise` is.

    Attributes:
        noise: The best estimate.
        doubts: What speaks against it.
    """

    noise: Noise
    doubts: tuple[str, ...] = ()

    @property
    def misfit(self) -> float:
        """The size d of what the model misses: it can move a shot's mean score by d spreads."""
        return 0.0

    @property
    @abstractmethod
    def directions(self) -> int:
        """How many independent errors it has."""

    @abstractmethod
    def displaced(self, steps: np.ndarray) -> Noise:
        """The noise at `steps` standard deviations along each error, shape (directions,).

        Steps drawn from the standard normal distribution give noises drawn from the estimate's own.
        """

    def for_displacements(self) -> NoiseEstimate:
        """The same, with the error of `displacement_error` too, which plain rounds do not feel."""
        return self


class Apparatus(ABC):
    """A laboratory's own pulses, which imply a `Noise`. It is accepted wherever a `Noise` is."""

    @abstractmethod
    def expected_noise(self) -> Noise:
        """What a run on it should meet. It warns of whatever it has to assume."""

    @property
    @abstractmethod
    def max_angle(self) -> float:
        """The largest φ that it can play."""


NoiseLike: TypeAlias = RoundModel | NoiseEstimate | Apparatus
"""A `Noise`, a `Device`, a `Calibration` or `Operations`."""


def check_noise(noise: object) -> RoundModel:
    """The round model that was given, or stands behind what was given; `None` is no noise."""
    if noise is None:
        return Noise()
    if isinstance(noise, NoiseEstimate):
        for doubt in noise.doubts:  # every use of a calibration passes here
            warn(f"the calibration is in doubt: {doubt}")
        return noise.noise
    if isinstance(noise, Apparatus):
        return noise.expected_noise()
    if not isinstance(noise, RoundModel):
        raise TypeError(
            "noise must be a Noise, a Calibration or, in most places, a Device, "
            f"got a {type(noise).__name__}; open a calibration's file with load; "
            'an Aer NoiseModel works only in run(..., backend="aer")'
        )
    return noise


def own_angle_limit(noise: object, model: RoundModel) -> float:
    """The largest φ of what `check_noise` made `model` from; an `Apparatus` has its own."""
    return (noise if isinstance(noise, Apparatus) else model).max_angle


def as_noise(noise: object) -> Noise:
    """`check_noise`, where only a gate-level model will do."""
    if not isinstance(model := check_noise(noise), Noise):
        raise TypeError(
            "noise must be a Noise or a Calibration here, and not a Device; "
            "device.nearest_noise(protocol) gives the Noise that is closest to it"
        )
    return model


def stored_noise(fields: Mapping[str, object]) -> Noise:
    """From `Noise.to_dict`. Slips of units had their warning when it was made."""
    with collecting_warnings():
        return Noise().replace(**fields)
