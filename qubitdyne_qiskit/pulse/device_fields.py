"""Reading a device's fields from a table or a file: which kind it is, and what it is given."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from ..model.checks import check_choice, shown, warn
from ..model.parameters import Parameter, parameters_of
from .device_kinds import KINDS
from .presets import IDEALISED_PRESETS, PRESETS

FILE_VERSION = 2


def kind_and_fields(
    settings: Mapping[str, object], version: object = FILE_VERSION
) -> tuple[str, dict[str, object]]:
    """From a `kind` and all its fields, or from a `preset` and those that differ.

    In a file of version 1, a preset is the idealised device that then had that name.
    """
    try:
        given = dict(settings)
    except (TypeError, ValueError):
        example = '{"preset": "flux"}'
        raise TypeError(
            f"settings must be a table of fields, such as {example}, got {shown(settings)}"
        ) from None
    if "preset" in given and "kind" in given:
        raise ValueError("a device takes a kind or a preset, and not both; a preset has its kind")
    if "preset" in given:
        presets = IDEALISED_PRESETS if version == 1 else PRESETS
        kind = check_choice("preset", given.pop("preset"), presets)
        fields = {**presets[kind], **known_fields(kind, given)}
    elif "kind" in given:
        kind = check_choice("kind", given.pop("kind"), KINDS)
        fields = known_fields(kind, given)
    else:
        raise ValueError(f"a device needs a kind or a preset: one of {', '.join(KINDS)}")
    required = [f.name for f in dataclasses.fields(KINDS[kind]) if f.default is dataclasses.MISSING]
    if missing := [name for name in required if name not in fields]:
        raise ValueError(f"a device of kind {kind!r} needs {', '.join(missing)}")
    if given.get("transmon_levels") and fields.get("anharmonicity") is None:
        warn(
            "transmon_levels is ignored: a device with no anharmonicity has a qubit of two levels, "
            "which cannot leak; give anharmonicity"
        )
    return kind, fields


def known_fields(kind: str, given: Mapping[str, object]) -> dict[str, object]:
    """The same values, with an error for a name that this kind of device does not have."""
    names = [each.name for each in dataclasses.fields(KINDS[kind])]
    return {check_choice(f"the {kind} device's field", k, names): v for k, v in given.items()}


def device_parameters() -> dict[str, Parameter]:
    """The numbers of all kinds of device, by name."""
    return {each.name: each for kind in KINDS.values() for each in parameters_of(kind)}


def read_field(name: str, value: object) -> object:
    """The value of a field of any kind of device, with its unit taken off."""
    names = [each.name for kind in KINDS.values() for each in dataclasses.fields(kind)]
    name = check_choice("a device's field", name, dict.fromkeys(names))
    parameter = device_parameters().get(name)
    return value if parameter is None else parameter.read(value)
