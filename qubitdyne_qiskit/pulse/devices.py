"""A cavity and its transmon, as physical parameters."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from .._support.files import PathLike
from .._support.text import read_toml
from .._support.versions import check_version
from ..model.checks import (
    check_choice,
    check_integer,
    check_positive,
    check_real,
    collecting_warnings,
    shown,
)
from ..model.instruments import Instrument
from ..model.interactions import Kick, Round
from ..model.noise import flip_probabilities, rate
from ..model.round_models import ErrorSource, Noise, RoundModel
from ..model.units import parse_frequency, parse_time
from ..protocols.interface import Protocol, check_protocol
from .hamiltonians import TWO_PI, Step
from .qubit_pulses import TunedPulse, basis_rotation
from .tuning import TUNED_LEVELS

if TYPE_CHECKING:
    from .schedules import PulseSchedule

COMPENSATIONS = ("feed_forward", "timing", "none")
FILE_VERSION = 1
NO_PULSES_FOR_KICKS = (
    "phase estimation and bare conditional displacements are not simulated at pulse level, where "
    "only whole partial SWAPs are calibrated; give a Noise in place of the device"
)
_NO_DECOHERENCE: dict[str, Any] = {
    "cavity_t1": None,
    "cavity_tphi": None,
    "thermal_photons": 0.0,
    "qubit_t1": None,
    "qubit_t2": None,
    "readout_error": 0.0,
    "reset_error": 0.0,
}


def seconds(default: Any = dataclasses.MISSING) -> Any:
    return field(default=default, metadata={"parse": parse_time})


def hertz(default: Any = dataclasses.MISSING) -> Any:
    return field(default=default, metadata={"parse": parse_frequency})


@dataclass(frozen=True, kw_only=True)
class Device(RoundModel):
    """A machine's Hamiltonian, lifetimes and timing. Get one from `preset` or `from_toml`.

    Times are in seconds and frequencies in hertz (ω/2π); text with a unit, such as "500 us", works
    too. Each kind adds its own fields; the lifetimes and errors mean what they do in `Noise`.
    A device is accepted as `noise` wherever a `Noise` is.

    Attributes:
        readout_time: The measurement. The qubit is projected at its start.
        reset_time: The reset. The qubit returns to g at its end.
        rotation_time: Each qubit pulse.
        compensation: How the cavity's outcome-dependent turn during readout and reset is undone.
            "feed_forward" shifts its frame by the recorded bit; "timing" delays the reset until
            the turn is whole; "none" leaves it.
        source: Where the figures come from.
    """

    kind: ClassVar[str]
    interaction: ClassVar[str]
    stored_as = "device"
    _levels: ClassVar[int] = 2

    readout_time: float = seconds()
    reset_time: float = seconds()
    rotation_time: float = seconds(24e-9)
    compensation: str = "feed_forward"
    kerr: float = hertz(0.0)
    cavity_t1: float | None = seconds(None)
    cavity_tphi: float | None = seconds(None)
    thermal_photons: float = 0.0
    qubit_t1: float | None = seconds(None)
    qubit_t2: float | None = seconds(None)
    readout_error: float | tuple[float, float] = 0.0
    reset_error: float = 0.0
    source: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        for each in dataclasses.fields(self):
            if "parse" in each.metadata and isinstance(text := getattr(self, each.name), str):
                self._set(each.name, each.metadata["parse"](each.name, text))
        noise = Noise(**{name: getattr(self, name) for name in (*_NO_DECOHERENCE, "kerr")})
        for name in (*_NO_DECOHERENCE, "kerr"):
            self._set(name, getattr(noise, name))
        self._set("compensation", check_choice("compensation", self.compensation, COMPENSATIONS))
        self._check_times(readout_time=1e-3, reset_time=1e-3, rotation_time=1e-6)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_times(self, **longest: float) -> None:
        for name, limit in longest.items():
            self._set(name, check_positive(name, getattr(self, name)))
            if getattr(self, name) > limit:
                raise ValueError(
                    f"{name} must be at most {limit:g} s, got {getattr(self, name):g}; "
                    'a bare number is in seconds, or write a unit, as in "20 ns"'
                )

    def _check_frequencies(self, *names: str) -> None:
        for name in names:
            self._set(name, check_real(name, getattr(self, name)))
            if not 100 <= abs(getattr(self, name)) <= 2e10:
                raise ValueError(
                    f"{name} must be between 100 Hz and 20 GHz in size, got "
                    f'{getattr(self, name):g}; a bare number is in hertz, or write "9.5 MHz"'
                )

    @staticmethod
    def preset(name: str, **changes: Any) -> Device:
        """The device "flux", "sideband" or "ecd", with any fields changed."""
        from .presets import PRESETS

        return PRESETS[check_choice("preset", name, PRESETS)].replace(**changes)

    @staticmethod
    def from_dict(settings: Mapping[str, Any]) -> Device:
        """A device from a `kind` and all its fields, or from a `preset` and those that differ."""
        from .presets import PRESETS

        given = dict(settings)
        if "preset" in given:
            return Device.preset(given.pop("preset"), **given)
        if "kind" not in given:
            raise ValueError(f"a device needs a kind or a preset: one of {', '.join(PRESETS)}")
        kind = type(PRESETS[check_choice("kind", given.pop("kind"), PRESETS)])
        given = kind._known(given)
        required = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
        if missing := [name for name in required if name not in given]:
            raise ValueError(f"a device of kind {kind.kind!r} needs {', '.join(missing)}")
        return kind(**given)

    @staticmethod
    def from_toml(path: PathLike) -> Device:
        """Read a file of the keys that `from_dict` takes, and optionally `version = 1`."""
        settings = read_toml(path)
        check_version(path, "device", settings.pop("version", FILE_VERSION), FILE_VERSION)
        try:
            return Device.from_dict(settings)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as `from_dict` takes them."""
        values = dataclasses.asdict(self)
        return {"kind": self.kind, **{name: v for name, v in values.items() if v is not None}}

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **self._known(changes))

    def without_decoherence(self) -> Self:
        """The same Hamiltonian, with no decay, dephasing, heating, readout error or reset error."""
        return self.replace(**_NO_DECOHERENCE)

    def schedule(self, protocol: Protocol, round: int = 0) -> PulseSchedule:
        """The calibrated pulses of one round of a protocol, counted from 0."""
        from .schedules import round_schedule

        rounds = check_protocol(protocol).outline()
        return round_schedule(self, rounds[check_integer("round", round, 0, len(rounds) - 1)])

    @property
    @abstractmethod
    def max_angle(self) -> float:
        """The largest φ that one interaction (one Trotter step) can reach."""

    @classmethod
    def _known(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        names = [each.name for each in dataclasses.fields(cls)]
        return {
            check_choice(f"the {cls.kind} device's field", k, names): v for k, v in given.items()
        }

    @property
    def _anharmonicity(self) -> float:
        return 0.0

    @abstractmethod
    def _shifts(self, n: np.ndarray) -> np.ndarray:
        """The dispersive energy of each transmon level at photon numbers `n`, 0 in the vacuum."""

    @abstractmethod
    def _interaction(self, setting: Round) -> tuple[Step, ...]:
        """Calibrated pulses and frame changes that make the round's unitary on a qubit in g."""

    @abstractmethod
    def _interaction_time(self, setting: Round) -> float:
        """Their length, near enough, without calibrating them."""

    def _basis_rotation(self) -> TunedPulse:
        return basis_rotation(self, TUNED_LEVELS, False)

    def _energies(self, cutoff: int) -> np.ndarray:
        """The idle energies [level, n], in the frame of the bare transitions."""
        n = np.arange(cutoff)
        return self._shifts(n) + TWO_PI * self.kerr / 2 * n * (n - 1)

    def _check(self, setting: Round) -> None:
        if setting.reset != "unconditional" or setting.phase is not None:
            raise ValueError("a device plays neither a feedback reset nor a fed-forward phase")
        if setting.interaction.name == Kick.name:
            if self.interaction != "conditional_displacement":
                raise ValueError(f"phase estimation needs a device of kind ecd, not {self.kind}")
            return
        if setting.interaction.name != self.interaction:
            raise ValueError(
                f"the {self.kind} device plays interaction={self.interaction!r}, and the protocol "
                f"has {setting.interaction.name!r}; change the protocol's interaction, or the "
                "device"
            )
        if abs(setting.interaction.angle) > (limit := self.max_angle * setting.interaction.steps):
            more = " or more trotter_steps" if not setting.interaction.conserves_excitations else ""
            raise ValueError(
                f"angle {setting.interaction.angle:.4g} is beyond this {self.kind} device, which "
                f"reaches {limit:.4g}; use a smaller angle{more}"
            )

    def instruments(self, schedule: Sequence[Round], cutoff: int) -> list[Instrument]:
        from .solved_rounds import solve_rounds

        return [solved.instrument for solved in solve_rounds(self, schedule, cutoff, "qutip")]

    def gate_level(self, schedule: Sequence[Round]) -> Noise:
        from .schedules import readout_window

        for setting in set(schedule):
            self._check(setting)
        interaction = float(np.mean([self._interaction_time(setting) for setting in schedule]))
        window = readout_window(self)
        round_time = interaction + self.rotation_time + window.duration
        # Decays and misreadings leave the cavity turned by a wrong angle, which dephases it.
        turn = window.relative_turn
        kicks = window.duration * rate(self.qubit_t1) / 2 * (1 - np.sinc(turn / np.pi))
        if self.compensation == "feed_forward":
            kicks += np.mean(flip_probabilities(self.readout_error)) * (1 - np.cos(turn))
        elif self.compensation == "none":
            kicks += -np.log(max(abs(np.cos(turn / 2)), 1e-9))
        dephasing = rate(self.cavity_tphi) + kicks / round_time
        shared = {name: getattr(self, name) for name in (*_NO_DECOHERENCE, "kerr")}
        shared["cavity_tphi"] = 1 / dephasing if dephasing else None
        with collecting_warnings():
            return Noise(
                **shared, round_time=round_time, qubit_time=(interaction + self.rotation_time) / 2
            )

    @property
    def description(self) -> str:
        return f"the {self.kind} device"

    def error_sources(self) -> Iterator[ErrorSource]:
        quiet = self.without_decoherence()
        yield ErrorSource("pulses", Noise(), quiet)
        noise = Noise(**{name: getattr(self, name) for name in _NO_DECOHERENCE})
        for name, *both in noise.error_sources():
            fields = [{key: getattr(each, key) for key in _NO_DECOHERENCE} for each in both]
            yield ErrorSource(name, quiet.replace(**fields[0]), quiet.replace(**fields[1]))


def check_device(device: Any) -> Device:
    if not isinstance(device, Device):
        raise TypeError(
            f'device must be a Device, such as Device.preset("flux"), got {shown(device)}'
        )
    return device
