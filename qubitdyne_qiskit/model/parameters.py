"""Numbers with units, and how a round model lists its parameters, once, with their meaning.

Files, command-line options, error budgets and calibration all read that list.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeAlias, TypeVar

from .._support.messages import about
from .checks import check_lifetime, check_positive, check_real, shown, warn

Value: TypeAlias = float | tuple[float, float] | None

_Read = TypeVar("_Read")

if TYPE_CHECKING:

    class OrText(Generic[_Read]):
        """A dataclass field that takes its type or text such as "500 us", and holds its type.

        Type checkers read a descriptor's `__set__` for the constructor, and `__get__` for the
        attribute. The field itself is a plain one, which `read_parameters` converts.
        """

        def __get__(self, instance: object, owner: type | None = None) -> _Read: ...
        def __set__(self, instance: object, value: _Read | str) -> None: ...

else:
    OrText = Annotated[_Read, "or text with a unit"]


LARGEST_PLAIN_PHASE = 2 * math.pi + 0.5
"""A phase beyond this, given with no unit, is probably in degrees."""

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_ANGLE = re.compile(rf"([+-]?)({_NUMBER})?\*?(pi|π|deg|°|rad)?(?:/({_NUMBER}))?")
_QUANTITY = re.compile(rf"([+-]?{_NUMBER})\s*(\S*)", re.IGNORECASE)
_ANGLE_UNITS = {"pi": math.pi, "π": math.pi, "deg": math.pi / 180, "°": math.pi / 180}
_TIME_POWERS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9}
_FREQUENCY_POWERS = {"": 0, "hz": 0, "khz": 3, "mhz": 6, "ghz": 9}


def plain_signs(text: str) -> str:
    return text.replace("−", "-").strip()


def parse_angle(name: str, text: str) -> float:
    """Radians from "0.157", "0.05pi", "pi/2" or "90deg"."""
    match = _ANGLE.fullmatch("".join(plain_signs(text).lower().split()))
    if not match or not (match[2] or match[3] in ("pi", "π")) or not float(match[4] or 1):
        raise ValueError(
            about(name, f"must be an angle such as 0.157, 0.05pi, pi/2 or 90deg, got {shown(text)}")
        )
    size = float(match[2] or 1) * _ANGLE_UNITS.get(match[3], 1) / float(match[4] or 1)
    return -size if match[1] == "-" else size


def parse_time(name: str, text: str) -> float:
    """Seconds from "5e-4", "500 us" or "1µs"."""
    return _parse_quantity(name, text, _TIME_POWERS, "a time such as 500us, 1.5ms or 1e-6")


def parse_number(name: str, text: str) -> float:
    """A number from "0.005" or "0.5%"."""
    bare = plain_signs(text)
    try:
        return float(bare.removesuffix("%")) / (100 if bare.endswith("%") else 1)
    except ValueError:
        raise ValueError(about(name, f"must be a number, got {shown(text)}")) from None


def check_angle(name: str, value: object) -> float:
    """Radians, from a number or from text with a unit."""
    return parse_angle(name, value) if isinstance(value, str) else check_real(name, value)


def check_phase(name: str, value: object) -> float:
    """`check_angle`, with a warning if a bare number looks like degrees."""
    angle = check_angle(name, value)
    if abs(angle) > LARGEST_PLAIN_PHASE and not isinstance(value, str):
        warn(about(name, f'{angle:g} is taken for radians; for degrees, write "{angle:g}deg"'))
    return angle


def check_seconds(name: str, value: object) -> float:
    """Seconds, from a number or from text with a unit."""
    return parse_time(name, value) if isinstance(value, str) else check_real(name, value)


def is_in_decibels(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith("db")


def check_squeezing(name: str, value: object) -> float:
    """r, from itself or from text such as "6 dB" = −10 log₁₀ exp(−2r)."""
    if not isinstance(value, str):
        return check_real(name, value)
    amount = _parse_quantity(name, value, {"": 0, "db": 0}, 'a number, or text such as "6 dB"')
    if not is_in_decibels(value):
        return amount
    if amount < 0:  # papers write it with either sign, and a negative r squeezes p
        raise ValueError(
            about(name, f'counts dB below the vacuum\'s noise; write "{-amount:g} dB"')
        )
    return amount * math.log(10) / 20


def parse_frequency(name: str, text: str) -> float:
    """Hertz from "-4.8" or "46.5 kHz"."""
    if "mHz" in text:
        raise ValueError(f"{name} has the unit mHz, a thousandth of a hertz; write MHz or use Hz")
    return _parse_quantity(name, text, _FREQUENCY_POWERS, "a frequency such as 5kHz or 4.8")


def _parse_quantity(name: str, text: str, powers: dict[str, int], wanted: str) -> float:
    match = _QUANTITY.fullmatch(plain_signs(text))
    if not match or match[2].lower() not in powers:
        raise ValueError(about(name, f"must be {wanted}, got {shown(text)}"))
    # Shifting the exponent keeps "500us" equal to 500e-6 to the last bit.
    mantissa, _, exponent = match[1].lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + powers[match[2].lower()]}")


@dataclass(frozen=True)
class Quantity:
    """A kind of value.

    Attributes:
        unit: Of a bare number: "s", "Hz", "rad", or "" for none.
        metavar: What stands for the value in the command line's help.
        parse: Reads text, such as "500 us".
        check: Returns the value in its plain type, or refuses it by name.
        largest_usual: A bare number of a greater size is probably a slip of units.
        slip: What the warning then says after the name and the value, which is `{}` here.
        takes_pair: Whether the value may be two numbers.
    """

    unit: str
    metavar: str
    parse: Callable[[str, str], Value]
    check: Callable[[str, object], Value]
    largest_usual: float = math.inf
    slip: str = ""
    takes_pair: bool = False

    def up_to(self, largest_usual: float) -> Quantity:
        """The same kind, with another threshold for the warning."""
        return dataclasses.replace(self, largest_usual=largest_usual)

    def read(self, name: str, given: object) -> Value:
        """The checked value of a number, or of text with a unit."""
        value = self.check(name, self.parse(name, given) if isinstance(given, str) else given)
        size = max(value, key=abs) if isinstance(value, tuple) else value or 0.0
        if abs(size) >= self.largest_usual and not has_unit(given):
            warn(about(name, f"{size:g} {self.slip.format(f'{size:g}')}"))
        return value


def has_unit(given: object) -> bool:
    return isinstance(given, str) and not given.strip()[-1].isdigit()


def _between(low: float, high: float = math.inf) -> Callable[[str, object], float]:
    return lambda name, value: check_real(name, value, low, high)


def _parse_pair(name: str, text: str) -> Value:
    first, comma, second = text.partition(",")
    if not comma:
        return parse_number(name, text)
    return parse_number(name, first), parse_number(name, second)


def _check_pair(name: str, value: object) -> Value:
    import numpy as np  # the command line's help lists the parameters, and must be quick

    entries = np.asarray(value, object)
    if entries.shape not in ((), (2,)):
        raise ValueError(
            about(
                name,
                f"must be a probability or the pair (P(1 recorded | g), P(0 recorded | e)), "
                f"got {shown(value)}",
            )
        )
    numbers = [parse_number(name, each) if isinstance(each, str) else each for each in entries.flat]
    checked = [check_real(name, each, 0, 1) for each in numbers]
    return (checked[0], checked[1]) if entries.ndim else checked[0]


_IN_SECONDS = 'is taken for seconds; write a unit, as in "{} us"'
_IN_RADIANS = 'is taken for radians; for degrees, write "{}deg"'
_A_FIDELITY = "is the probability of an error, and looks like a fidelity; give one minus that"
_A_FRACTION = 'is a fraction, and 0 means no error; 4 % too little is -0.04, or "-4%"'
_ABOVE_HALF = math.nextafter(0.5, 1)

DURATION = Quantity("s", "TIME", parse_time, check_positive, 0.01, _IN_SECONDS)
WINDOW = Quantity("s", "TIME", parse_time, _between(0), 0.01, _IN_SECONDS)
LIFETIME = Quantity("s", "TIME", parse_time, check_lifetime, 1.0, _IN_SECONDS)
FREQUENCY = Quantity("Hz", "FREQUENCY", parse_frequency, check_real)
ANGLE = Quantity("rad", "ANGLE", parse_angle, check_real, LARGEST_PLAIN_PHASE, _IN_RADIANS)
AMOUNT = Quantity("", "NUMBER", parse_number, _between(0))
SHARE = Quantity("", "P", parse_number, _between(0, 1))
FRACTION = Quantity("", "NUMBER", parse_number, _between(-1), 0.5, _A_FRACTION)
PROBABILITY = Quantity("", "P", parse_number, _between(0, 1), _ABOVE_HALF, _A_FIDELITY)
PROBABILITY_PAIR = Quantity(
    "", "P[,P]", _parse_pair, _check_pair, _ABOVE_HALF, _A_FIDELITY, takes_pair=True
)


@dataclass(frozen=True)
class Parameter:
    """One number of a round model.

    Attributes:
        name: The field's, which is also its key in files and, with hyphens, its option.
        default: `dataclasses.MISSING` if it must be given.
        quantity: Its unit, and how it is read and checked.
        meaning: One sentence, for help texts and templates.
        example: A usual value, as text.
        source: The source of error that it belongs to, as budgets and warnings name it. The source
            is off when its parameters have their defaults. `None` is no source, such as timing.
        beside: Sources that stay on while a budget measures this one, since it acts through them.
        edition: Of a parameter that came after release 0.2: 3, or more. Files hold such a one only
            if it is set, so that earlier releases can open the rest. See `envelope.LaterKey`.
    """

    name: str
    default: object
    quantity: Quantity
    meaning: str
    example: str = ""
    source: str | None = None
    beside: tuple[str, ...] = ()
    edition: int = 0

    @property
    def unit(self) -> str:
        return self.quantity.unit

    def read(self, given: object) -> Value:
        """The checked value. `None` passes where it is the default."""
        if given is None and self.default is None:
            return None
        return self.quantity.read(self.name, given)


class ParameterList(tuple[Parameter, ...]):
    """A tuple that prints as a table: each parameter's name, unit and meaning."""

    __slots__ = ()

    def __repr__(self) -> str:
        width = max((len(each.name) for each in self), default=0)
        return "\n".join(f"{each.name:{width}}  {each.unit:4}  {each.meaning}" for each in self)


def parameter(
    default: object,
    quantity: Quantity,
    meaning: str,
    *,
    example: str = "",
    source: str | None = None,
    beside: tuple[str, ...] = (),
    edition: int = 0,
) -> Any:  # as `dataclasses.field`, it stands for a value of any type
    """A dataclass field that is a `Parameter`. Annotate it as `OrText[float]` or the like."""
    described = Parameter("", default, quantity, meaning, example, source, beside, edition)
    return dataclasses.field(default=default, metadata={"parameter": described})


@cache
def parameters_of(kind: type) -> tuple[Parameter, ...]:
    """The parameters among a dataclass's fields, in their order."""
    return ParameterList(
        dataclasses.replace(field.metadata["parameter"], name=field.name)
        for field in dataclasses.fields(kind)
        if "parameter" in field.metadata
    )


def read_parameters(model: object) -> None:
    """Replace each parameter of a frozen dataclass by its checked value."""
    kind: type = type(model)
    for each in parameters_of(kind):
        object.__setattr__(model, each.name, each.read(getattr(model, each.name)))
