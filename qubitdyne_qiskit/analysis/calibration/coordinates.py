"""The parameters of a `Noise`, and of the probes' preparation, as a vector of plain numbers.

Each coordinate is an effect per round, so that all are of like size: a frequency f is the angle
2πfT, a lifetime τ the decay T/τ, and a duration a share of T, the round's time. Fractions,
probabilities and angles are themselves.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._support.messages import advising
from ...model.checks import check_choice, check_real, collecting_warnings, shown
from ...model.interactions import Sideband, TrotterSwap
from ...model.noise import SIDEBAND_FIELDS, pure_dephasing_time, rate
from ...model.parameters import AMOUNT, Parameter, Value, parse_number
from ...model.round_models import Noise
from .runs import AS_STATED, Family, Preparation

AMPLITUDE, PROBE_PHOTONS = Preparation._fields

STEP = 2e-7
"""Of a coordinate, in finite differences."""

UNCONSTRAINED_WIDTH = 1.0
"""A prior this wide, far beyond any working detector, holds what the data leave free."""

Quoted: TypeAlias = float | str | Sequence[float]
Known: TypeAlias = Mapping[str, tuple[Quoted, Quoted]]

# The controller sets the first. The probes can hardly tell the others from what is fitted.
_HELD_BY_DEFAULT = ("feed_forward", "thermal_photons", "qubit_t1")
_LARGEST_AMPLITUDE_ERROR = 0.5
# These say what happens after a fault. Without the fault the data say nothing of them, and a prior
# keeps them near the guess.
_AFTER_A_FAULT = (
    "leakage_time",
    "sideband_loss",
    "shelving",
    "shelved_rotation",
    "shelved_kerr",
)
_WIDTH_OF_THOSE = 0.2
_OF_TROTTER_STEPS = "trotter_asymmetry"  # weak rounds say little of it, and it has that prior too
_USUAL_DECAY_OF_F = 0.15  # in a round
_USUAL_SHARE_OF_A_COMB = 0.3  # half of it, in the round
_PROBE_PHOTONS = Parameter(PROBE_PHOTONS, 0.0, AMOUNT, "The thermal photons of the probes.")


@dataclass(frozen=True)
class Coordinate:
    """One number that can be fitted.

    Attributes:
        field: The name in `Noise` or in `Preparation`.
        part: Which of a pair, or `None`.
        unit: The field's.
        is_rate: Whether the field is a lifetime, whose inverse is fitted.
        scale: The value, or the rate, when the coordinate is 1.
        low: The coordinate's least value.
        high: Its greatest.
    """

    field: str
    part: int | None = None
    unit: str = ""
    is_rate: bool = False
    scale: float = 1.0
    low: float = -math.inf
    high: float = math.inf

    @property
    def name(self) -> str:
        """Such as "detuning", "1/cavity_t1" or "readout_error[0]"."""
        if self.is_rate:
            return f"1/{self.field}"
        return self.field if self.part is None else f"{self.field}[{self.part}]"

    def number(self, value: Value) -> float:
        """The field's value as this coordinate counts it: the rate, or its part of the pair."""
        single = value[self.part or 0] if isinstance(value, tuple) else value
        if self.is_rate:
            return rate(single)
        if single is None:
            raise ValueError(f"{self.field} needs a first guess to be fitted; give one in noise")
        return single


_OF_THE_PROBES = (
    Coordinate(PROBE_PHOTONS, low=0.0, high=1.0),
    Coordinate(AMPLITUDE, low=0.25, high=2.0),
)


class Coordinates:
    """Some fields of a `Noise` as a vector x; the others keep the values that they have in `fixed`.

    The coordinate of `qubit_t2` is its pure dephasing, 1/T₂ − 1/(2T₁), so that every limit is one
    on a single coordinate. `to_numbers` undoes that.
    """

    def __init__(
        self, fixed: Noise, fields: Iterable[str], prepared: Preparation = AS_STATED
    ) -> None:
        self.fixed = fixed
        self.prepared = prepared
        wanted = set(fields)
        self.entries = [
            coordinate
            for parameter in fixed.parameters()
            if parameter.name in wanted
            for coordinate in _coordinates_of(parameter, fixed.round_time)
        ]
        self.noise_count = len(self.entries)
        self.entries += [each for each in _OF_THE_PROBES if each.field in wanted]
        self.names = [each.name for each in self.entries]
        self.fields = list(dict.fromkeys(each.field for each in self.entries))
        self.low = np.array([each.low for each in self.entries])
        self.high = np.array([each.high for each in self.entries])
        is_narrow = [each.field in (*_AFTER_A_FAULT, _OF_TROTTER_STEPS) for each in self.entries]
        self.widths = np.where(is_narrow, _WIDTH_OF_THOSE, UNCONSTRAINED_WIDTH)

    def __len__(self) -> int:
        return len(self.entries)

    def vector(self, noise: Noise, prepared: Preparation | None = None) -> np.ndarray:
        """The x of this noise, and of this preparation or else its own."""
        values = {each.name: getattr(noise, each.name) for each in noise.parameters()}
        values["qubit_t2"] = pure_dephasing_time(noise.qubit_t1, noise.qubit_t2)
        values |= (prepared or self.prepared)._asdict()
        return np.array([each.number(values[each.field]) / each.scale for each in self.entries])

    def noise_at(self, x: np.ndarray) -> Noise:
        """The `Noise` that x stands for."""
        values: dict[str, Value] = {}
        numbers = [
            each.scale * value for each, value in zip(self.entries, x.tolist(), strict=False)
        ]
        for k, each in enumerate(self.entries[: self.noise_count]):
            number = numbers[k]
            if each.is_rate:
                values[each.field] = 1 / number if number > 0 else None
            elif each.part:
                values[each.field] = (numbers[k - 1], number)
            else:
                values[each.field] = number
        with collecting_warnings():  # a trial value is no slip of units
            return self.fixed.replace(**self._made_consistent(values))

    def preparation_at(self, x: np.ndarray) -> Preparation:
        """The one that x stands for."""
        fitted = zip(self.names[self.noise_count :], x[self.noise_count :].tolist(), strict=True)
        return self.prepared._replace(**dict(fitted))

    def model_at(self, x: np.ndarray) -> tuple[Noise, Preparation]:
        """Both."""
        return self.noise_at(x), self.preparation_at(x)

    def steps(self, x: np.ndarray) -> np.ndarray:
        """For finite differences: a small step in each coordinate, within its limits."""
        return np.where(x + STEP > self.high, -STEP, STEP)

    def to_numbers(self) -> np.ndarray:
        """The matrix that takes a change of x to that of the values, or rates, in their units."""
        matrix = np.diag([each.scale for each in self.entries])
        if {"qubit_t1", "qubit_t2"} <= set(self.fields):
            t1 = self.names.index("1/qubit_t1")
            matrix[self.names.index("1/qubit_t2"), t1] = matrix[t1, t1] / 2
        return matrix

    def numbers(self, x: np.ndarray) -> np.ndarray:
        """The values, or for lifetimes the rates, in their units."""
        numbers = self.to_numbers() @ x
        if "qubit_t2" in self.fields and "qubit_t1" not in self.fields:
            numbers[self.names.index("1/qubit_t2")] += rate(self.fixed.qubit_t1) / 2
        return numbers

    def _made_consistent(self, values: dict[str, Value]) -> dict[str, Value]:
        """With T₂ from the pure dephasing, and within the limits that tie two fields together."""
        merged = self.fixed.to_dict() | values
        t1 = merged["qubit_t1"]
        t2 = merged["qubit_t2"]
        if isinstance(t1, float) and isinstance(t2, float):
            combined = 1 / (1 / t2 + 1 / (2 * t1)) if "qubit_t2" in values else t2
            values["qubit_t2"] = min(combined, 2 * t1)
        if merged["cavity_t1"] is None:
            values["thermal_photons"] = 0.0
        for name in ("qubit_time", "excited_time"):
            if isinstance(window := merged[name], float):
                values[name] = min(window, self.fixed.round_time)
        return values


def error_fields(noise: Noise) -> list[str]:
    """The fields that describe a source of error, as timing does not, for any interaction."""
    unseen = (*SIDEBAND_FIELDS, _OF_TROTTER_STEPS, "displacement_error")  # probes displace nothing
    return [p.name for p in noise.parameters() if p.source and p.name not in unseen]


def _coordinates_of(parameter: Parameter, round_time: float) -> Sequence[Coordinate]:
    """A field's kind and limits are found by asking what it accepts."""
    name = parameter.name
    unit = parameter.unit
    if unit == "s" and _accepts(parameter, math.inf):
        return [Coordinate(name, unit=unit, is_rate=True, scale=1 / round_time, low=0.0)]
    scale = {"s": round_time, "Hz": 1 / (2 * math.pi * round_time)}.get(unit, 1.0)
    lows = [least for least in (-1.0, 0.0, STEP) if _accepts(parameter, least * scale)]
    low = -math.inf if _accepts(parameter, -1e9 * scale) else lows[0]
    high = math.inf if _accepts(parameter, 1e9 * scale) else 1.0
    if unit == "s":
        high = 1.0  # a part of the round
    parts = (0, 1) if _accepts(parameter, (0.0, 0.0)) else (None,)
    return [Coordinate(name, part, unit, False, scale, low, high) for part in parts]


def _accepts(parameter: Parameter, value: Value) -> bool:
    try:
        parameter.quantity.check(parameter.name, value)
    except (TypeError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class Priors:
    """Values known from elsewhere: rows · x = targets, each with a standard error of 1.

    Attributes:
        names: The coordinate that each row is about.
        rows: Shape (known, coordinates).
        targets: Shape (known,).
    """

    names: tuple[str, ...]
    rows: np.ndarray
    targets: np.ndarray


@dataclass(frozen=True)
class Problem:
    """The coordinates to fit, with the first guess as their `fixed` noise, and what is known.

    Attributes:
        coordinates: Those that are fitted, the known ones that have an error among them.
        known: Their values and errors, by coordinate; a lifetime's are those of its rate.
        stated: The fields that the user gave as known, with an error or without.
    """

    coordinates: Coordinates
    known: dict[str, tuple[float, float]]
    stated: frozenset[str]

    def can_free(self, field: str) -> bool:
        """Whether the field is held only because the default holds it."""
        return field in _HELD_BY_DEFAULT and field not in {*self.stated, *self.coordinates.fields}

    def freeing(self, field: str) -> Problem:
        """The same, with this field fitted too."""
        wider = Coordinates(
            self.coordinates.fixed, [*self.coordinates.fields, field], self.coordinates.prepared
        )
        return replace(self, coordinates=wider)

    @property
    def priors(self) -> Priors:
        """numbers(x) = value ± error, where numbers(x) = numbers(0) + to_numbers · x."""
        places = [self.coordinates.names.index(name) for name in self.known]
        values, errors = np.reshape(list(self.known.values()), (-1, 2)).T
        at_zero = self.coordinates.numbers(np.zeros(len(self.coordinates)))[places]
        rows = self.coordinates.to_numbers()[places]
        return Priors(tuple(self.known), rows / errors[:, None], (values - at_zero) / errors)


def pose_problem(
    guess: Noise,
    fit: str | Iterable[str] | None,
    known: Known | None,
    amplitude_error: float | str | None,
    families: Sequence[Family],
) -> Problem:
    """From the arguments of `calibrate`, checked."""
    parameters = {each.name: each for each in (*guess.parameters(), _PROBE_PHOTONS)}
    if not isinstance(known, Mapping | None):
        raise TypeError(f'known must be like {{"cavity_t1": (5e-4, 2e-5)}}, got {shown(known)}')
    values: dict[str, object] = {}
    errors: dict[str, tuple[float, float]] = {}
    for name, given in (known or {}).items():
        field = _field("a name in known", name, parameters)
        if field in values:
            raise ValueError(f"known gives {field} twice; keep one")
        values[field], errors[field] = _value_and_error(parameters[field], given)
    prepared = Preparation(
        probe_photons=check_real(PROBE_PHOTONS, values.pop(PROBE_PHOTONS, 0), 0, 1)
    )
    guess = guess.replace(**values)

    fields = _fitted_fields(guess, fit, parameters) - set(errors)
    if fit is None and all(run.alpha is None for family in families for run in family.runs):
        fields.discard(PROBE_PHOTONS)
    played = {each.settings[0].interaction.name for each in families}
    if fit is None and TrotterSwap.name in played:
        fields |= {_OF_TROTTER_STEPS} - set(errors)
    if fit is None and Sideband.name in played:
        fields |= set(SIDEBAND_FIELDS) - set(errors)
        if "shelving" in fields:
            guess = guess.replace(shelving=guess.shelving or 1.0)
        if "sideband_loss" in fields and not guess.sideband_loss:
            exposed = guess.qubit_time or _USUAL_SHARE_OF_A_COMB * guess.round_time
            guess = guess.replace(sideband_loss=exposed / guess.round_time)
    fields |= {field for field, error in errors.items() if any(error)}
    spread = _amplitude_error(amplitude_error)
    if spread != 0:
        fields.add(AMPLITUDE)
    if not fields:
        raise ValueError("nothing is left to fit; name a parameter in fit")
    if "thermal_photons" in fields and "cavity_t1" not in fields and guess.cavity_t1 is None:
        raise ValueError(
            advising(
                "thermal_photons needs cavity_t1; fit that too, or ",
                python="give it in noise",
                command="give --cavity-t1",
            )
        )

    if "leakage_time" in fields and guess.leakage_time is None:
        guess = guess.replace(leakage_time=guess.round_time / _USUAL_DECAY_OF_F)

    coordinates = Coordinates(guess, fields, prepared)
    priors = {AMPLITUDE: (1.0, spread)} if spread else {}
    for each in coordinates.entries:
        if each.field in errors:
            number = each.number(
                getattr(prepared if each.field == PROBE_PHOTONS else guess, each.field)
            )
            error = errors[each.field][each.part or 0]
            priors[each.name] = (number, error * number**2 if each.is_rate else error)
    return Problem(coordinates, priors, frozenset(errors))


def _fitted_fields(
    guess: Noise, fit: str | Iterable[str] | None, parameters: Mapping[str, Parameter]
) -> set[str]:
    if fit is None:
        return {*error_fields(guess), "leakage_time", PROBE_PHOTONS} - set(_HELD_BY_DEFAULT)
    if not isinstance(fit, Iterable):
        raise TypeError(f'fit must be a list of names, such as ["detuning"], got {shown(fit)}')
    names = fit.split(",") if isinstance(fit, str) else list(fit)
    return {_field("a name in fit", name, parameters) for name in names}


def _field(role: str, name: object, parameters: Mapping[str, Parameter]) -> str:
    field = AMPLITUDE if name == AMPLITUDE else check_choice(role, name, parameters)
    if field in (AMPLITUDE, "displacement_error"):
        raise ValueError(
            f"{role} is {field!r}, which is fitted by default as the probes' amplitude; say what "
            "is known of it with amplitude_error"
        )
    if field == "round_time":
        raise ValueError(
            advising(
                "round_time is the clock of every other parameter; ",
                python="give it in noise",
                command="give it as --round-time",
            )
        )
    return field


def _value_and_error(parameter: Parameter, given: object) -> tuple[object, tuple[float, float]]:
    """The value, and the error of each part of it."""
    name = parameter.name
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            f"known must give {name} as (value, error), got {shown(given)}; "
            "an error of 0 holds it at that value"
        )
    value = parameter.read(given[0])
    error = given[1]
    if isinstance(error, str) and error.strip() == "0":
        error = 0.0
    elif isinstance(error, str):
        if isinstance(given[0], str) and _has_unit(given[0]) != _has_unit(error):
            raise ValueError(
                f"{name} is given as {given[0]} ± {error}; write the unit on both, or on neither"
            )
        with collecting_warnings():
            error = parameter.quantity.parse(f"the error of {name}", error)
    parts = np.asarray(error, object)
    if parts.shape not in ((), (2,) if isinstance(value, tuple) else ()):
        raise ValueError(f"the error of {name} must be one number, or a pair if its value is one")
    first, second = (check_real(f"the error of {name}", e, 0) for e in np.broadcast_to(parts, 2))
    if bool(first) != bool(second):
        raise ValueError(f"the two errors of {name} must both be 0, or both be positive")
    if first and value is None:
        raise ValueError(f"{name} must have a finite value to have an error")
    if first and parameter.unit == "s" and isinstance(value, float) and first > 10 * value > 0:
        raise ValueError(f"the error of {name}, {first:g} s, dwarfs its value; check its unit")
    return value, (first, second)


def _has_unit(text: str) -> bool:
    return not text.strip()[-1:].isdigit()


def _amplitude_error(given: float | str | None) -> float | None:
    if given is None:
        return None
    number = parse_number("amplitude_error", given) if isinstance(given, str) else given
    error = check_real("amplitude_error", number, 0)
    if error > _LARGEST_AMPLITUDE_ERROR:
        raise ValueError(
            f"amplitude_error is a fraction of the amplitude, and {error:g} is most of it; "
            "for 1 % write 0.01, and if nothing is known leave it out"
        )
    return error
