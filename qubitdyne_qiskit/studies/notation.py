"""States of one cavity or several, and devices, written as text in options and in files."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..model import states
from ..model.checks import check_choice, shown
from ..model.joint_states import (
    JointState,
    as_joint_state,
    entangled_cat,
    interfere,
    product,
    two_mode_squeezed,
)
from ..model.parameters import is_in_decibels, parse_angle, plain_signs
from ..model.states import State, as_state
from ..readers.formats.npy import read_npy

if TYPE_CHECKING:
    from ..pulse.device import Device

Made = TypeVar("Made")

_STATES: dict[str, Callable[..., State]] = {
    "vacuum": lambda: states.fock(0),
    "fock": states.fock,
    "coherent": states.coherent,
    "cat": states.cat,
    "squeezed": states.squeezed,
    "thermal": states.thermal,
    "binomial": states.binomial,
    "gkp": states.gkp,
}
BALANCED = "balanced"
_TIMES = re.compile(r"\s+x\s+|\s*\u2297\s*")
_JOINT_STATES: dict[str, Callable[..., JointState]] = {
    "two_mode_squeezed": two_mode_squeezed,
    "entangled_cat": lambda *alphas, phase=0.0: entangled_cat(alphas, phase),
}


def _names_file(state: str) -> bool:
    return state.strip().lower().endswith(".npy")


def _named_path(name: str, folder: Path) -> Path:
    """The file that a setting names, looked for in `folder`."""
    return folder / Path(name.strip()).expanduser()


def parse_state(text: str, folder: Path = Path()) -> State:
    """A state from "cat:2", "coherent:1+0.5j", "cat:2,phase=pi", or the name of a .npy file."""
    if _names_file(text):
        path = _named_path(text, folder)
        return State(as_state(read_npy(path)).factor, path.name)
    return _called(text, _STATES)


def _name_in(text: str) -> str:
    """The name in a state's text, as the function has it."""
    return re.split(r"[:(]", text.strip())[0].strip().lower().replace("-", "_")


def _called(text: str, makers: Mapping[str, Callable[..., Made]]) -> Made:
    """What the maker that `text` names makes of the numbers that follow."""
    with_colon = re.sub(r"^([\w-]+)\((.*)\)$", r"\1:\2", text.strip())  # cat(2) is cat:2
    name, _, listed = with_colon.partition(":")
    name = check_choice("state", name, makers)
    signature = inspect.signature(makers[name])
    is_code = "logical" in signature.parameters
    positional = []
    named = {}
    for argument in listed.split(",") if listed.strip() else []:
        key, equals, value = argument.rpartition("=")
        if equals:
            named[key.strip()] = _parse_argument(value, text, is_code)
        else:
            positional.append(_parse_argument(value, text, is_code))
    try:
        signature.bind(*positional, **named)
    except TypeError as error:
        usage = f"{name}:{','.join(signature.parameters)}".rstrip(":")
        raise ValueError(f"state {shown(text)} does not fit {usage}: {error}") from None
    return makers[name](*positional, **named)


def _parse_argument(text: str, whole: str, is_code: bool) -> complex | str:
    """A number in its narrowest type, or an angle. Physicists write 0.5i for 0.5j.

    Decibels, and a code's states such as "+", stay text for the state's own function to read.
    """
    if is_in_decibels(text) or (is_code and plain_signs(text) in ("+", "-", "+i", "-i")):
        return text.strip()
    compact = re.sub(r"i$", "j", "".join(plain_signs(text).split()))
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


def factors_of(text: str) -> list[str]:
    """The parts of "fock:1 x cat:2". A lone file's name may hold an x too."""
    parts = _TIMES.split(text.strip())
    is_one_file = _names_file(text) and not all(map(_may_be_state, parts))
    return [text.strip()] if is_one_file else parts


def _may_be_state(text: str) -> bool:
    return _names_file(text) or bool(re.fullmatch(r"vacuum|[\w-]{2,}[:(].*", text))


def names_several(text: str) -> bool:
    """Whether the text is a product, or names a state of several cavities."""
    return len(factors_of(text)) > 1 or _name_in(text) in _JOINT_STATES


def state_files(text: str, folder: Path, interferometer: str | None) -> list[Path]:
    """The files that a state of one cavity or several is read from."""
    names = [*factors_of(text), interferometer or ""]
    return [_named_path(name, folder) for name in names if _names_file(name)]


def parse_joint_state(
    text: str, folder: Path, interferometer: str | None, levels: Sequence[int] | None
) -> JointState:
    """From a product, a name such as "two_mode_squeezed:0.3", or a .npy file with its `levels`."""
    factors = factors_of(text)
    if levels is not None and not (len(factors) == 1 and _names_file(text)):
        raise ValueError("joint.levels is for a state in one .npy file; leave it out")
    if len(factors) > 1:
        inputs = [parse_state(factor, folder) for factor in factors]
        if interferometer is None:
            return product(inputs)
        return interfere(inputs, _unitary(interferometer, len(inputs), folder))
    if interferometer is not None:
        raise ValueError('joint.interferometer needs a product state, such as "fock:1 x fock:1"')
    if _name_in(text) in _JOINT_STATES:
        return _called(text, _JOINT_STATES)
    if levels is None:
        raise ValueError(
            f'state "{text}" is of one cavity; for several write "fock:1 x fock:0" or '
            '"two_mode_squeezed:0.3", or give a .npy file with joint.levels'
        )
    path = _named_path(text, folder)
    return JointState(as_joint_state(read_npy(path), levels).factor, path.name)


def _unitary(name: str, cavities: int, folder: Path) -> np.ndarray:
    """A file's matrix; or the Fourier transform, which for two cavities is an even splitter."""
    if _names_file(name):
        return read_npy(_named_path(name, folder))
    if name != BALANCED:
        raise ValueError(f'joint.interferometer must be "{BALANCED}" or a .npy file, got "{name}"')
    return np.fft.ifft(np.eye(cavities), norm="ortho")


def parse_device(given: str | Mapping[str, object], folder: Path = Path()) -> Device:
    """A device from a preset's name, a TOML file's, or the table that such a file holds."""
    from ..pulse.device import Device  # slow to import, and most experiments have none

    if not isinstance(given, str):
        return Device.from_dict(given)
    path = folder / Path(given).expanduser()
    return Device.from_toml(path) if path.suffix or path.is_file() else Device.preset(given)
