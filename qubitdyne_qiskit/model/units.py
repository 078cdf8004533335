"""Angles, times and frequencies written with their units."""

from __future__ import annotations

import math
import re

from .checks import check_real, shown, warn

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
            f"{name} must be an angle such as 0.157, 0.05pi, pi/2 or 90deg, got {shown(text)}"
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
        raise ValueError(f"{name} must be a number, got {shown(text)}") from None


def check_angle(name: str, value: object) -> float:
    """Radians, from a number or from text with a unit."""
    return parse_angle(name, value) if isinstance(value, str) else check_real(name, value)


def check_phase(name: str, value: object) -> float:
    """`check_angle`, with a warning if a bare number looks like degrees."""
    angle = check_angle(name, value)
    if abs(angle) > LARGEST_PLAIN_PHASE and not isinstance(value, str):
        warn(f'{name} {angle:g} is taken for radians; for degrees, write "{angle:g}deg"')
    return angle


def parse_frequency(name: str, text: str) -> float:
    """Hertz from "-4.8" or "46.5 kHz"."""
    if "mHz" in text:
        raise ValueError(f"{name} has the unit mHz, a thousandth of a hertz; write MHz or use Hz")
    return _parse_quantity(name, text, _FREQUENCY_POWERS, "a frequency such as 5kHz or 4.8")


def _parse_quantity(name: str, text: str, powers: dict[str, int], wanted: str) -> float:
    match = _QUANTITY.fullmatch(plain_signs(text))
    if not match or match[2].lower() not in powers:
        raise ValueError(f"{name} must be {wanted}, got {shown(text)}")
    # Shifting the exponent keeps "500us" equal to 500e-6 to the last bit.
    mantissa, _, exponent = match[1].lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + powers[match[2].lower()]}")
