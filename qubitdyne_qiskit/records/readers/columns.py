"""Which column of a quadrature file is which."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...model.checks import check_choice, shown

ROLES = ("phase", "value", "i", "q")
LAYOUTS = ({"phase", "value"}, {"value"}, {"i", "q"}, {"phase", "i", "q"})
_WORDS = {
    "phase": "phase phases theta θ phi φ ϕ angle angles",
    "value": "value values quadrature quadratures quad voltage signal sample samples j xtheta",
    "i": "i real re inphase",
    "q": "q imag im imaginary p",
    "x": "x",
}
_UNITS = {
    "deg": "deg degs degree degrees ° º",
    "rad": "rad rads radian radians",
    "pi": "pi π",
    "other": "mrad mdeg turn turns cycle cycles 2pi 2π v mv grad",
}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"2?[^\W\d_]+|°", re.sub(r"in.?phase|x.?(theta|θ|phi|φ)", _joined, spaced))


def _joined(match: re.Match[str]) -> str:
    return "xtheta" if match[1] else "inphase"


def _role(name: str) -> str | None:
    words = set(_words(name))
    if re.match(r"\s*[+-]?\.?\d", name) or words & {
        "index",
        "number",
        "no",
        "id",
        "count",
        "error",
        "err",
        "time",
    }:
        return None
    found = [role for role, known in _WORDS.items() if words & set(known.split())]
    # "I quadrature" is I, "phase value" a phase, and "quadrature x" a value.
    return next((role for role in ("phase", "i", "q", "value", "x") if role in found), None)


def roles_in(header: Sequence[str]) -> list[str | None] | None:
    """Each column's role, if the names settle them."""
    roles = [_role(name) for name in header]
    if roles.count("value") == 1 and "i" in roles and "q" not in roles:
        roles[roles.index("value")] = "q"  # "in-phase, quadrature"
    if "x" in roles and "y" in (name.strip().lower() for name in header):
        return None  # the axes of a plot, or of a lock-in amplifier
    if "x" in roles:
        roles[roles.index("x")] = "i" if "q" in roles else "value"
    if "q" in roles and "i" not in roles:
        roles[roles.index("q")] = "value"
    named = [role for role in roles if role]
    # A title can hold one of the words too, and is longer than a name.
    brief = all(len(_words(name)) <= 4 for name, role in zip(header, roles, strict=True) if role)
    return roles if brief and len(set(named)) == len(named) and set(named) in LAYOUTS else None


def phase_unit_in(name: str) -> str | None:
    words = set(_words(name))
    unit = next((unit for unit, known in _UNITS.items() if words & set(known.split())), None)
    if unit == "other":
        raise ValueError(
            f"the unit of column {shown(name)} is unknown; give phase_unit, or convert it"
        )
    return unit


def check_columns(columns: str | Sequence[str]) -> list[str | None]:
    names = columns.split(",") if isinstance(columns, str) else list(columns)
    roles = [
        None if name in ("-", "", "_", None) else check_choice("columns", name, ROLES)
        for name in names
    ]
    named = [role for role in roles if role]
    if len(set(named)) != len(named) or set(named) not in LAYOUTS:
        raise ValueError(
            'columns must name "phase,value", "value", "i,q" or "phase,i,q" in the file\'s order, '
            f'with "-" for any to skip, got {shown(columns)}'
        )
    return roles
