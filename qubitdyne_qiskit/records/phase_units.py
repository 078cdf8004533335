"""The units in which a user may give phases."""

from __future__ import annotations

import numpy as np

from ..model.checks import check_choice

RADIANS_IN = {
    "rad": 1.0,
    "deg": np.pi / 180,
    "pi": np.pi,
    "turns": 2 * np.pi,
    "mrad": 1e-3,
    "mdeg": np.pi / 180_000,
}


def check_phase_unit(unit: str) -> str:
    """One of `RADIANS_IN`."""
    spellings = {name: name for name in RADIANS_IN} | {"radians": "rad", "degrees": "deg"}
    return spellings[check_choice("phase_unit", unit, spellings)]
