"""Choosing where a command writes, before it starts to work."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from .._support.files import check_writable


def numbered(path: Path, count: int) -> list[Path]:
    """`path` itself for one file, and name-0, name-1, ... for several."""
    if count == 1:
        return [path]
    digits = len(str(count - 1))
    return [path.with_stem(f"{path.stem}-{k:0{digits}}") for k in range(count)]


def claim(paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    outputs = [check_writable(path) for path in paths]
    places = {path.resolve() for path in outputs}
    for path in inputs:
        if path.resolve() in places:
            raise ValueError(
                f"{path} is an input, and cannot be an output too; choose another name"
            )
    if len(places) < len(outputs):
        raise ValueError("two outputs have the same name; give each its own")
    for path in outputs:
        if places.intersection(path.resolve().parents):
            raise ValueError(f"the folder of {path} is another output; give each its own name")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; choose another name, or add --overwrite")


def with_ending(path: Path, suffix: str) -> Path:
    """`path`, with the suffix added if it lacks it. A folder is left for `claim` to refuse."""
    if path.suffix.lower() == suffix or path.is_dir():
        return path
    return path.with_name(path.name + suffix)


def warn_of_leftovers(path: Path, written: list[Path]) -> None:
    """A pattern such as name-*.npz would take an earlier run's records for this one's."""
    from ..model.checks import warn

    numbered_alike = re.compile(rf"{re.escape(path.stem)}-\d+{re.escape(path.suffix)}")
    alike = {each for each in path.parent.glob("*") if numbered_alike.fullmatch(each.name)}
    leftovers = sorted(alike - set(written))
    if len(written) > 1 and leftovers:
        warn(f"{', '.join(map(str, leftovers))} are from an earlier run; keep them apart")
