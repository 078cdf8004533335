"""States, angles and times written as text, on the command line and in files."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..model import named_states
from ..model.checks import check_choice, shown
from ..model.states import State, as_state
from ..records.arrays import read_npy

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_ANGLE = re.compile(rf"([+-]?)({_NUMBER})?\*?(pi|π|deg|°|rad)?(?:/({_NUMBER}))?")
_QUANTITY = re.compile(rf"([+-]?{_NUMBER})\s*(\S*)", re.IGNORECASE)
_ANGLE_UNITS = {"pi": math.pi, "π": math.pi, "deg": math.pi / 180, "°": math.pi / 180}
_TIME_POWERS = {"": 0, "s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9}
_FREQUENCY_POWERS = {"": 0, "hz": 0, "khz": 3, "mhz": 6, "ghz": 9}

_STATES: dict[str, Callable[..., State]] = {
    "vacuum": lambda: named_states.fock(0),
    **{
        name: getattr(named_states, name)
        for name in ("fock", "coherent", "cat", "squeezed", "thermal", "binomial", "gkp")
    },
}


def _plain(text: str) -> str:
    return text.replace("−", "-").strip()


def parse_angle(name: str, text: str) -> float:
    """Radians from "0.157", "0.05pi", "pi/2" or "90deg"."""
    match = _ANGLE.fullmatch("".join(_plain(text).lower().split()))
    if not match or not (match[2] or match[3] in ("pi", "π")) or not float(match[4] or 1):
        raise ValueError(
            f"{name} must be an angle such as 0.157, 0.05pi, pi/2 or 90deg, got {shown(text)}"
        )
    size = float(match[2] or 1) * _ANGLE_UNITS.get(match[3], 1) / float(match[4] or 1)
    return -size if match[1] == "-" else size


def parse_time(name: str, text: str) -> float:
    """Seconds from "5e-4", "500 us" or "1µs"."""
    return _parse_quantity(name, text, _TIME_POWERS, "a time such as 500us, 1.5ms or 1e-6")


def parse_frequency(name: str, text: str) -> float:
    """Hertz from "-4.8" or "46.5 kHz"."""
    if "mHz" in text:
        raise ValueError(f"{name} has the unit mHz, a thousandth of a hertz; write MHz or use Hz")
    return _parse_quantity(name, text, _FREQUENCY_POWERS, "a frequency such as 5kHz or 4.8")


def _parse_quantity(name: str, text: str, powers: dict[str, int], wanted: str) -> float:
    match = _QUANTITY.fullmatch(_plain(text))
    if not match or match[2].lower() not in powers:
        raise ValueError(f"{name} must be {wanted}, got {shown(text)}")
    # Shifting the exponent keeps "500us" equal to 500e-6 to the last bit.
    mantissa, _, exponent = match[1].lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + powers[match[2].lower()]}")


def parse_state(text: str, folder: Path = Path()) -> State:
    """A state from "cat:2", "coherent:1+0.5j", "cat:2,phase=pi", or the name of a .npy file."""
    if text.strip().lower().endswith(".npy"):
        path = folder / Path(text.strip()).expanduser()
        return State(as_state(read_npy(path)).factor, path.name)
    kind, _, listed = re.sub(r"^(\w+)\((.*)\)$", r"\1:\2", text.strip()).partition(":")
    kind = check_choice("state", kind, _STATES)
    positional, named = [], {}
    for argument in listed.split(",") if listed.strip() else []:
        key, equals, value = argument.rpartition("=")
        if equals:
            named[key.strip()] = _parse_number(value, text)
        else:
            positional.append(_parse_number(value, text))
    signature = inspect.signature(_STATES[kind])
    try:
        signature.bind(*positional, **named)
    except TypeError as error:
        usage = f"{kind}:{','.join(signature.parameters)}".rstrip(":")
        raise ValueError(f"state {shown(text)} does not fit {usage}: {error}") from None
    return _STATES[kind](*positional, **named)


def _parse_number(text: str, whole: str) -> Any:
    compact = re.sub(r"i$", "j", "".join(_plain(text).split()))
    for convert in (int, float, complex):
        try:
            return convert(compact)
        except ValueError:
            continue
    try:
        return parse_angle("", text)
    except ValueError:
        raise ValueError(
            f"state {shown(whole)} has {shown(text)} in place of a number (2, 1+0.5j, pi/2)"
        ) from None
