"""Folding the equal rounds of an OpenQASM program into a loop."""

from __future__ import annotations

import re
from collections.abc import Iterable

_MEASUREMENT = re.compile(r"(\w+)\[(\d+)\] = measure")


def looped(lines: list[str]) -> list[str]:
    """The program must end in rounds that repeat, singly or in pairs as heterodyne's do."""
    measured = [(k, match) for k, line in enumerate(lines) if (match := _MEASUREMENT.match(line))]
    if len(measured) > 1:
        register, first = measured[0][1][1], int(measured[0][1][2])
        round_length = measured[1][0] - measured[0][0]
        start = max(len(lines) - round_length * len(measured), 0)
        for period in (1, 2):
            length, repeats = period * round_length, len(measured) // period
            template, end = lines[start : start + length], start + repeats * length
            unrolled = [
                line
                for bit in range(first, first + repeats * period, period)
                for line in _renumbered(template, register, first, range(bit, bit + period))
            ]
            if repeats > 1 and unrolled == lines[start:end]:
                step = "k" if period == 1 else f"{period} * k"
                indices = [f"{step} + {first + j}".removesuffix(" + 0") for j in range(period)]
                body = [f"  {line}" for line in _renumbered(template, register, first, indices)]
                return [
                    *lines[:start],
                    f"for int k in [0:{repeats - 1}] {{",
                    *body,
                    "}",
                    *lines[end:],
                ]
    raise ValueError(
        "the loop form needs equal rounds, as a constant coupling gives; leave loop out"
    )


def _renumbered(
    lines: list[str], register: str, first: int, indices: Iterable[object]
) -> list[str]:
    table = {f"{register}[{first + j}]": f"{register}[{index}]" for j, index in enumerate(indices)}
    return [re.sub(r"\w+\[\d+\]", lambda bit: table.get(bit[0], bit[0]), line) for line in lines]
