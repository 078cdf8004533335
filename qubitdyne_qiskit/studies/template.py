"""The experiment file that `qubitdyne init` writes."""

from __future__ import annotations

from importlib.resources import files

from ..model.noise import NoiseParameters
from ..model.parameters import Parameter, parameters_of

_SWITCHED_ON = ("cavity_t1", "readout_error")  # the paper's noise


def template() -> str:
    """template.toml, with a line in [noise] for each parameter of `Noise`."""
    text = (files(__package__) / "template.toml").read_text("utf-8")
    lines = "".join(map(_line, parameters_of(NoiseParameters)))
    return text.replace("# NOISE PARAMETERS\n", lines)


def _line(parameter: Parameter) -> str:
    example = parameter.example or str(parameter.default or 0)
    has_unit = not example[-1].isdigit()
    entry = f'{parameter.name} = "{example}"' if has_unit else f"{parameter.name} = {example}"
    if parameter.name not in _SWITCHED_ON:
        entry = f"# {entry}"
    as_pair = " Two go in brackets." if parameter.quantity.takes_pair else ""
    return f"{entry:28} # {parameter.meaning}{as_pair}\n"
