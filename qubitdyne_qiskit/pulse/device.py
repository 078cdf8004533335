"""`Device`, and its kinds: each joins a set of parameters to the controls that play on it."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from .._support.envelope import check_version
from .._support.files import PathLike, atomic_write
from .._support.messages import verbatim
from .._support.text import read_toml
from ..model.checks import check_choice, check_integer, collecting_warnings, shown, warn
from ..model.instruments import Instrument
from ..model.interactions import RESETS, Kick, Round, are_aimed
from ..model.round_models import ErrorSource, Noise, RoundAction, RoundModel
from ..protocols.interface import Protocol, check_protocol
from .controls.ecd import EcdControls, IdealisedEcdControls
from .controls.events import Event
from .controls.flux import FluxControls, IdealisedFluxControls
from .controls.qubit_pulses import Controls
from .controls.rounds import (
    NO_PULSES_FOR_KICKS,
    as_events,
    checked_steps,
    frames_by_bit,
    operation_steps,
    played_round,
    readout_window,
)
from .controls.sideband import IdealisedSidebandControls, SidebandControls
from .devices.datasheets import Datasheet
from .devices.kinds import EcdParameters, FluxParameters, SidebandParameters
from .devices.parameters import DECOHERENCE, DeviceParameters
from .devices.presets import FILE_VERSION, kind_and_fields, known_fields
from .schedules import PulseSchedule
from .solvers import residuals
from .solvers.nearest_noise import nearest_noise
from .solvers.propagators import DEFAULT_SOLVER
from .solvers.solved_rounds import MAX_PULSE_CUTOFF, RoundSolver
from .solvers.staged_rounds import round_actions

_HEADROOM = 8
_ROUNDING = 2e-5  # a stored design may hold a largest angle that was solved a little differently
_STAND_IN_CUTOFF = 8  # `nearest_noise` reads only the two lowest levels


class _ByKind(ABCMeta):
    """Lets `Device(kind=...)` make an instance of that kind's class."""

    def __call__(cls, *arguments: object, **fields: object) -> object:
        if cls is not Device:
            return super().__call__(*arguments, **fields)
        if arguments:
            raise TypeError('Device takes its fields by name, as in Device(preset="flux")')
        return Device.from_dict(fields)


@dataclass(frozen=True, kw_only=True, repr=False)
class Device(DeviceParameters, RoundModel, metaclass=_ByKind):
    """A machine's Hamiltonian, lifetimes, timing and electronics.

    Start with `from_datasheet` for a fixed-frequency transmon, or with `preset` or `from_toml`.
    Times are in seconds and frequencies in hertz (ω/2π); text with a unit, such as "500 us", works
    too. `parameters()` lists every number with its unit and meaning, those of the device's kind
    included. A device is accepted as `noise` wherever a `Noise` is. `Device(kind=..., ...)` takes
    the same as `from_dict`.

    Attributes:
        compensation: How the cavity's outcome-dependent turn during readout and reset is undone.
            "feed_forward" shifts its frame by the recorded bit; "timing" delays the reset until
            the turn is whole; "echo" flips the qubit half-way; "none" leaves it.
        source: Where the figures come from.

    Example:
        >>> device = qd.Device.preset("ecd", cavity_t1="1 ms")
        >>> device.chi, device.interaction
        (46500.0, 'conditional_displacement')
    """

    stored_as = "device"
    sampled_controls: ClassVar[type[Controls]]
    """What makes the pulses of this kind of device."""
    idealised_controls: ClassVar[type[Controls]]
    """The same for an idealised one."""

    @staticmethod
    def preset(name: str, **changes: object) -> Device:
        """The device "flux", "sideband" or "ecd", with any fields changed.

        Returns:
            A device of that kind; its `source` says where the figures come from.

        Example:
            >>> qd.Device.preset("flux", readout_error=0.001).idle_detuning
            -1000000000.0
        """
        return Device.from_dict({**changes, "preset": name})

    @staticmethod
    def from_datasheet(
        *,
        chi: float | str,
        anharmonicity: float | str,
        cavity_t1: float | str,
        qubit_t1: float | str,
        qubit_t2: float | str,
        readout_time: float | str,
        readout_error: float | str | tuple[float, float],
        kerr: float | str | None = None,
        initial_excitation: float | str | None = None,
        save: PathLike | None = None,
    ) -> Device:
        """A fixed-frequency transmon and its cavity, from what a laboratory has measured.

        Up to χ = 120 kHz it swaps by conditional displacements, and above by the sideband. The
        other fields are derived or assumed, and the device's `source` names them.

        Args:
            chi: The whole fall of the cavity's frequency from g to e, which some call 2χ.
            anharmonicity: The transmon's e-f frequency minus its g-e one.
            cavity_t1: As in `Noise`.
            qubit_t1: As in `Noise`.
            qubit_t2: As in `Noise`.
            readout_time: The length of a measurement.
            readout_error: As in `Noise`.
            kerr: As in `Noise`. The default is χ²/(4·anharmonicity).
            initial_excitation: The qubit's thermal population of e. The default is none.
            save: Where to write it as a device file, with a comment on each assumption.

        Returns:
            The device, which `from_toml` also reads from that file.

        Example:
            >>> device = qd.Device.from_datasheet(
            ...     chi="1.5 MHz", anharmonicity="-200 MHz", cavity_t1="1 ms", qubit_t1="100 us",
            ...     qubit_t2="100 us", readout_time="500 ns", readout_error=0.01)
            >>> device.kind, device.kerr
            ('sideband', -2810.0)
        """
        sheet = Datasheet.read(
            chi,
            {
                "anharmonicity": anharmonicity,
                "cavity_t1": cavity_t1,
                "qubit_t1": qubit_t1,
                "qubit_t2": qubit_t2,
                "readout_time": readout_time,
                "readout_error": readout_error,
                "kerr": kerr,
                "initial_excitation": initial_excitation,
            },
        )
        device = Device.from_dict(sheet.settings)
        if save is not None:
            with atomic_write(save) as file:
                file.write(sheet.text.encode())
        return device

    @staticmethod
    def from_dict(settings: Mapping[str, object]) -> Device:
        """A device from a `kind` and all its fields, or from a `preset` and those that differ.

        Returns:
            A device of that kind.

        Example:
            >>> fields = {"chi": "40 kHz", "readout_time": "1 us", "reset_time": "1 us"}
            >>> qd.Device.from_dict({"kind": "ecd", **fields}).chi
            40000.0
        """
        return _of_kind(*kind_and_fields(settings))

    @staticmethod
    def from_toml(path: PathLike) -> Device:
        """Read a file of the keys that `from_dict` takes, and optionally its `version`.

        In a file of version 1, a `preset` is the idealised device that then had that name.

        Returns:
            The device.

        Example:
            >>> with open("device.toml", "w") as file:
            ...     print('preset = "ecd"', 'cavity_t1 = "1 ms"', sep="\\n", file=file)
            >>> qd.Device.from_toml("device.toml").cavity_t1
            0.001
        """
        settings = read_toml(path)
        version = settings.pop("version", FILE_VERSION)
        check_version(path, "device", version, FILE_VERSION)
        try:
            return _of_kind(*kind_and_fields(settings, version))
        except (TypeError, ValueError) as error:
            raise ValueError(verbatim(f"{path}: {error}")) from None

    def replace(self, **changes: object) -> Self:
        """A device with some fields changed, and its pulses tuned anew for them.

        Returns:
            A new device of the same kind.

        Example:
            >>> qd.Device.preset("ecd").replace(compensation="feed_forward").compensation
            'feed_forward'
        """
        known = known_fields(self.kind, changes)
        still_drifted = {name: value for name, value in self.tuned_for if name not in known}
        changed = super().replace(**{"tuned_for": still_drifted, **known})
        if (doubt := changed.kerr_doubt()) and doubt != self.kerr_doubt():
            warn(doubt)
        return changed

    def drifted(self, **changes: object) -> Self:
        """The same pulses and frames, played on a machine that has changed.

        Args:
            **changes: New values of the Hamiltonian's parameters, the lifetimes or the errors.

        Returns:
            A device with the new machine's fields. Its `to_dict` keeps the old under "tuned_for".

        Example:
            >>> device = qd.Device.preset("ecd").drifted(chi="47.4 kHz")
            >>> device.chi, device.to_dict()["tuned_for"]
            (47400.0, {'chi': 46500.0})
        """
        known = known_fields(self.kind, changes)
        can_drift = (*self.hamiltonian_fields, *DECOHERENCE)
        for name, value in known.items():
            if name not in can_drift:
                raise ValueError(
                    f"{name} is part of what is played, and cannot drift; use replace for it. "
                    f"These can: {', '.join(can_drift)}"
                )
            if name not in DECOHERENCE and None in (value, getattr(self, name)):
                raise ValueError(f"{name} can drift only from one number to another; use replace")
        in_hamiltonian = set(known) - {*DECOHERENCE, "detuning", "qubit_detuning"}
        before = {name: getattr(self, name) for name in in_hamiltonian} | dict(self.tuned_for)
        return super().replace(**known, tuned_for=before)

    def without_decoherence(self) -> Self:
        """The same Hamiltonian, with no decoherence, readout error, reset error or warm qubit.

        Returns:
            A new device, which plays the same pulses.

        Example:
            >>> qd.Device.preset("flux").without_decoherence().readout_error
            0.0
        """
        return self.noiseless

    def __repr__(self) -> str:
        fields = {k: v for k, v in self.to_dict().items() if k not in ("kind", "source")}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in fields.items())})"

    @property
    def description(self) -> str:
        return f"the {self.kind} device"

    @property
    def controls(self) -> Controls:
        """Its calibrated operations, which no drift changes."""
        return (self.idealised_controls if self.is_idealised else self.sampled_controls)(self.tuned)

    @property
    def max_angle(self) -> float:
        """The largest φ that one interaction (one Trotter step) can reach.

        Example:
            >>> round(qd.Device.preset("sideband").max_angle, 3)
            0.785
        """
        return float(self.controls.max_angle)

    def reaches(self, angle: float) -> bool:
        """Whether one step of its interaction can have this angle."""
        return abs(angle) <= self.max_angle * (1 + _ROUNDING)

    def check_settings(self, settings: Sequence[Round], *, kicks: bool = False) -> None:
        """Refuse rounds that it cannot play. `kicks` lets an ECD device pass phase estimation."""
        anew = "; or aim anew, with the device as noise" * are_aimed(settings)
        for interaction in {setting.interaction for setting in settings}:
            if interaction.name == Kick.name:
                if self.interaction != "conditional_displacement":
                    raise ValueError(
                        f"phase estimation needs a device of kind ecd, not {self.kind}"
                    )
                if not kicks:
                    raise ValueError(NO_PULSES_FOR_KICKS)
            elif interaction.name != self.interaction:
                raise ValueError(
                    f"the {self.kind} device plays interaction={self.interaction!r}, and the "
                    f"protocol has {interaction.name!r}; change the protocol's interaction, or the "
                    f"device{anew}"
                )
            elif not self.reaches(interaction.angle / interaction.steps):
                more = "" if interaction.conserves_excitations else " or more trotter_steps"
                raise ValueError(
                    f"angle {interaction.angle:.4g} is beyond this {self.kind} device, which "
                    f"reaches {self.max_angle * interaction.steps:.4g}; use a smaller "
                    f"angle{more}{anew}"
                )

    def schedule(self, protocol: Protocol, round: int = 0) -> PulseSchedule:
        """The calibrated pulses of one round of a protocol, counted from 0.

        If the rounds depend on the bits, it is the one that follows nothing but 0s.

        Returns:
            A `PulseSchedule`, with a warning if the interaction could not be calibrated.

        Example:
            >>> schedule = qd.Device.preset("flux").schedule(qd.Homodyne(qd.Coupling([0.3])))
            >>> f"{schedule.duration * 1e9:.0f} ns"
            '1000 ns'
        """
        settings = check_protocol(protocol).outline()
        setting = settings[check_integer("round", round, 0, len(settings) - 1)]
        self.check_settings([setting])
        played = played_round(self, self.controls, setting)
        checked_steps(played.swap, self.controls)
        return PulseSchedule(self, setting, played)

    def window_events(
        self, rotated: bool, reset: str = "unconditional", dt: float | None = None
    ) -> tuple[Event, ...]:
        """The readout, any waits and echo, the reset, and the frame change after each bit.

        Args:
            rotated: Whether a basis rotation came before; the frames undo its turn of the cavity.
            reset: "unconditional" or "feedback".
            dt: Seconds between samples. The default is the device's own; a whole fraction of that
                repeats each sample, and so plays the same.
        """
        window = readout_window(self, self.controls, rotated, check_choice("reset", reset, RESETS))
        return as_events(self, window.parts, dt) + frames_by_bit(window)

    def operation_events(
        self,
        name: str,
        params: Sequence[float],
        dt: float | None = None,
        *,
        reset: str = "unconditional",
    ) -> tuple[Event, ...]:
        """One operation of a compiled circuit; nothing for one that is the controller's own.

        Args:
            name: "partial_swap" or "sideband" (φ), "trotter_swap" (φ, steps), "ecd" or
                "displacement" (the real and the imaginary part), "r" (angle, axis) or "rz" (angle).
                "basis_rotation" is the "r" just before a round's readout, of any angle.
            params: As listed.
            dt: As for `window_events`.
            reset: That of the round, whose whole length a sideband comb allows for.
        """
        numbers = [float(each) for each in params]
        return as_events(self, operation_steps(self, self.controls, name, numbers, reset), dt)

    def solver(
        self, settings: Sequence[Round], cutoff: int, solver: str = DEFAULT_SOLVER
    ) -> RoundSolver:
        """What solves these rounds."""
        self.check_settings(settings)
        # A displacement differs in e, so the reset's error cannot be mixed in after it.
        tracks_transmon = any(
            setting.reset == "feedback" or (setting.displacement and self.reset_error)
            for setting in settings
        )
        return RoundSolver(
            self, self.controls, cutoff, solver, self.turns_with_theta, tracks_transmon
        )

    def instruments(self, settings: Sequence[Round], cutoff: int) -> list[Instrument]:
        return self.solver(settings, cutoff).instruments(settings)

    def actions(self, settings: Sequence[Round], cutoff: int) -> Sequence[RoundAction]:
        return round_actions(self.solver(settings, cutoff), settings)

    def nearest_noise(self, protocol: Protocol) -> Noise:
        """The gate-level `Noise` that best stands in for the device under this protocol.

        It has the round's length, the lifetimes, the cavity's turn in e with its feed-forward, and
        what a drift does to the coupling, the phase, the basis rotation and the cavity's frequency.
        It leaves out leakage and what calibration could not remove; see `residual`.

        Returns:
            A `Noise`, which is far cheaper to simulate and can be a first guess for `calibrate`.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50))
            >>> noise = qd.Device.preset("flux").nearest_noise(protocol)
            >>> round(noise.round_time * 1e9), noise.cavity_t1
            (1000, 0.0005)
        """
        return self.gate_level(check_protocol(protocol).outline())

    def gate_level(self, settings: Sequence[Round]) -> Noise:
        self.check_settings(settings, kicks=True)
        swaps = [s for s in settings if s.interaction.name != Kick.name]
        return nearest_noise(self.solver(swaps, _STAND_IN_CUTOFF), settings)

    def residual(self, protocol: Protocol, cutoff: int = 16) -> float:
        """How far the pulses move the mean of J from where ideal gates put it, at worst.

        The protocol is played without decoherence, on one more level of the transmon than the
        pulses were tuned on, for the vacuum and coherent states that fit in `cutoff` levels (four
        photons in 16). A shift of 0.1 is about KS 0.055, and one above 0.07 gets a warning.
        `detuning` is left out too: it is no fault of the pulses, and `preview` shows its effect.

        Returns:
            max |⟨J⟩ with pulses − ⟨J⟩ with ideal gates|, at vacuum variance 1/2.

        Example:
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 20))
            >>> qd.Device.preset("flux").residual(protocol, cutoff=8) < 0.03
            True
        """
        settings = check_protocol(protocol).outline()
        if are_aimed(settings):
            raise ValueError(
                "tilted or displaced rounds have no J, and so no residual; compare their "
                "distribution under the device with that under its nearest_noise"
            )
        cutoff = residuals.checked_cutoff(check_integer("cutoff", cutoff, 2, 10**6))
        return residuals.residual(self.solver(settings, cutoff), settings)

    def most_levels(self, cutoff: int) -> int:
        # Solving is dear. Strong Trotter rounds can carry the top fitted levels further than this,
        # but a fit with any weight there is warned of anyway.
        return max(cutoff, min(cutoff + _HEADROOM, MAX_PULSE_CUTOFF))

    def doubts(self, settings: Sequence[Round], cutoff: int) -> list[str]:
        # Other devices had this warning when they were made.
        found = [self.kerr_doubt()] if self.is_idealised else []
        if are_aimed(settings):
            with collecting_warnings() as messages:
                for setting in settings:
                    checked_steps(played_round(self, self.controls, setting).swap, self.controls)
            found += dict.fromkeys(messages)
        elif not _has_kicks(settings):
            solver = self.solver(settings, residuals.checked_cutoff(cutoff))
            found.append(residuals.doubt(solver, settings))
        return [doubt for doubt in found if doubt]

    def remarks(self, settings: Sequence[Round], cutoff: int) -> list[str]:
        if _has_kicks(settings):
            return ["pulses: nominal ones, which nothing has checked"]
        if are_aimed(settings):
            return ["pulses: not compared with ideal gates here; analyse with the device as noise"]
        solver = self.solver(settings, residuals.checked_cutoff(cutoff))
        return [f"pulses: residual {residuals.summary(solver, settings)}"]

    def error_sources(self) -> Iterator[ErrorSource]:
        as_tuned = self.before_drift
        yield ErrorSource("pulses", Noise(), as_tuned.with_only())
        if self.tuned_for:
            yield ErrorSource("drift", as_tuned.with_only(), self.with_only())
        yield from super().error_sources()


def _has_kicks(settings: Sequence[Round]) -> bool:
    return any(setting.interaction.name == Kick.name for setting in settings)


def _of_kind(kind: str, fields: Mapping[str, object]) -> Device:
    own_class = next(each for each in Device.__subclasses__() if each.kind == kind)
    return own_class(**fields)  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True, repr=False)
class FluxDevice(FluxParameters, Device):
    """A qubit that a flux pulse tunes into resonance with the cavity."""

    interaction = "partial_swap"
    sampled_controls = FluxControls
    idealised_controls = IdealisedFluxControls

    @property
    def turns_with_theta(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True, repr=False)
class SidebandDevice(SidebandParameters, Device):
    """A transmon that a comb of sideband tones takes from |g, n⟩ to |f, n − 1⟩."""

    interaction = "sideband"
    sampled_controls = SidebandControls
    idealised_controls = IdealisedSidebandControls

    @property
    def turns_with_theta(self) -> bool:
        # But for what stays in f and is then caught by the basis rotation, both of which tuning
        # makes rare. An idealised device is solved at each θ, as its stored records were.
        return not self.is_idealised


@dataclass(frozen=True, kw_only=True, repr=False)
class EcdDevice(EcdParameters, Device):
    """A weak dispersive shift, made strong by large excursions of the cavity."""

    interaction = "conditional_displacement"
    sampled_controls = EcdControls
    idealised_controls = IdealisedEcdControls


def check_device(device: object) -> Device:
    """The device, or an error that says how to get one."""
    if not isinstance(device, Device):
        raise TypeError(
            f'device must be a Device, such as Device.preset("flux"), got {shown(device)}'
        )
    return device
