"""An experiment's [sweep] table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..model.checks import check_choice, check_integer, shown

MAX_POINTS = 200_000
_RANGE_KEYS = ("start", "stop", "count", "spacing")


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted names, whether TOML had them in quotes or made tables of them."""
    for name, value in table.items():
        if isinstance(value, Mapping) and not value.keys() & set(_RANGE_KEYS):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def axis_values(key: str, given: Any, read: Callable[[Any], Any]) -> list[Any]:
    """The values of a list or of a range, each as `read` makes it."""
    if isinstance(given, Mapping):
        if "step" in given:
            raise ValueError(f"the range of sweep.{key} takes a count of points, and not a step")
        span = {
            check_choice(f"a key of sweep.{key}", name, _RANGE_KEYS): v for name, v in given.items()
        }
        if missing := [name for name in _RANGE_KEYS[:3] if name not in span]:
            raise ValueError(f"the range of sweep.{key} needs {missing[0]}")
        count = check_integer(f"sweep.{key}.count", span["count"], 2, MAX_POINTS)
        spacing = check_choice(
            f"sweep.{key}.spacing", span.get("spacing", "linear"), ("linear", "log")
        )
        start, stop = read(span["start"]), read(span["stop"])
        if not all(isinstance(end, int | float) for end in (start, stop)):
            raise ValueError(f"sweep.{key} is no number, so it needs a list and not a range")
        if spacing == "log" and start * stop <= 0:
            raise ValueError(f"a log range cannot reach or cross zero, as sweep.{key} does")
        steps = (np.geomspace if spacing == "log" else np.linspace)(start, stop, count).tolist()
        # Rounding lets a range that is made finer meet the points that it had.
        given = [round(v) if isinstance(start, int) else float(f"{v:.12g}") for v in steps]
    if not isinstance(given, list | tuple | range | np.ndarray) or not len(given):
        raise ValueError(
            f"sweep.{key} must be a list of values, or a range such as "
            f"{{ start = 1, stop = 5, count = 9 }}, got {shown(given)}"
        )
    return list({repr(value): value for value in map(read, given)}.values())
