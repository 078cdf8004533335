"""Names that end in a number, such as r0, r1, ... or record_0, record_1, ..."""

from __future__ import annotations

import re
from collections.abc import Sequence

_NUMBERED = re.compile(r"(\D*?)[-_ ]?\[?(\d{1,9})\]?")


def numbered(name: str) -> tuple[str, int] | None:
    """The stem and the number of a name such as "r3", "c[3]" or "3"."""
    found = _NUMBERED.fullmatch(name.strip())
    return (found[1], int(found[2])) if found else None


def families(names: Sequence[str]) -> dict[str, list[int]]:
    """For each stem whose numbers run from 0 or 1 without a gap, its names' places, in order."""
    members: dict[str, list[tuple[int, int]]] = {}
    for place, name in enumerate(names):
        if found := numbered(name):
            members.setdefault(found[0], []).append((found[1], place))
    complete = {}
    for stem, listed in members.items():
        numbers = sorted(number for number, _ in listed)
        if numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
            complete[stem] = [place for _, place in sorted(listed)]
    return complete


def in_numerical_order(name: str) -> list[str | int]:
    """A sort key under which "x2" comes before "x10"."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d{1,50})", name))]
