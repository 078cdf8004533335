"""Joining an exported experiment with the bits that came back."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import PathLike
from ..model.checks import check_choice, shown, warn
from ..protocols.interface import Protocol
from ..records.plausibility import looks_inverted, looks_reversed
from ..records.readers.bit_files import BIT_ORDERS, POLARITIES, batch_bits, read_batches
from ..records.record import Record
from .manifest import read_manifest

_SETTING = re.compile(r"setting[-_ ]?(\d+)", re.I)


def ingest(
    folder: PathLike,
    results: PathLike | Iterable[PathLike],
    *,
    bit_order: str | None = None,
    polarity: str = "normal",
) -> list[Record]:
    """A record for each setting that has results, in the manifest's order.

    Args:
        folder: What `export` wrote, or its manifest.
        results: Files of counts or memory as JSON, of bitstrings, of 0/1 or ±1 tables, or `.npy`.
            A file belongs to the setting in its name ("setting-3"), and several may share one.
            Otherwise there must be one for each setting, or a single file that holds them all.
        bit_order: "left_to_right" if round 0 comes first, or "right_to_left". By default
            bitstrings run from right to left, as Qiskit's do, and tables from left to right.
        polarity: "normal" if the ground state is written 0 or +1, and otherwise "inverted".
    """
    bit_order = None if bit_order is None else check_choice("bit_order", bit_order, BIT_ORDERS)
    polarity = check_choice("polarity", polarity, POLARITIES)
    manifest = read_manifest(Path(folder).expanduser())
    given = [results] if isinstance(results, str | os.PathLike) else results
    if not isinstance(given, list | tuple) and not hasattr(given, "__next__"):
        raise TypeError(
            f"results must name files, got {shown(results)}; Record.from_result takes objects"
        )
    paths = [Path(path).expanduser() for path in given]
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("results must name at least one file, and each file once")

    names = [setting.name for setting in manifest.settings]
    protocols = [setting.protocol for setting in manifest.settings]
    gathered: dict[int, list[tuple[np.ndarray, str]]] = {}
    for index, batch, path, where in _assigned(paths, protocols):
        bits = batch_bits(batch, protocols[index].rounds, bit_order, polarity, where)
        gathered.setdefault(index, []).append((bits, path.name))
    if missing := [name for index, name in enumerate(names) if index not in gathered]:
        warn(f"there are no results for {', '.join(missing)}")
    records = [
        Record(
            np.concatenate([bits for bits, _ in parts]),
            protocols[index],
            metadata={"setting": names[index], "files": [name for _, name in parts]},
            state=manifest.settings[index].state,
            noise=manifest.settings[index].noise,
            cutoff=manifest.cutoff,
            backend=manifest.target,
        )
        for index, parts in sorted(gathered.items())
    ]
    _warn_of_contradictions(records)
    return records


def _assigned(paths: list[Path], protocols: list[Protocol]) -> Iterable[tuple[int, Any, Path, str]]:
    """Each batch of shots with its setting's index, its file, and its place in words."""
    count = len(protocols)
    for path, index in zip(paths, _indices(paths, count), strict=True):
        batches = read_batches(path, protocols[index or 0].rounds)
        if isinstance(batches, dict):
            for name, batch in batches.items():
                named = _named_setting(name, count) if count > 1 else 0
                if named is None and (index is None or len(batches) > 1):
                    raise ValueError(
                        f"{path} has results under {shown(name)}, which names no setting"
                    )
                yield (
                    (index or 0) if named is None else named,
                    batch,
                    path,
                    f"{path}, under {shown(name)}",
                )
        elif index is not None and len(batches) == 1:
            yield index, batches[0], path, str(path)
        elif len(batches) == count and (index is None or count == 1):
            yield from (
                (k, batch, path, f"{path}, result {k + 1}") for k, batch in enumerate(batches)
            )
        else:
            raise ValueError(
                f"{path} holds results of {len(batches)} circuits, and the export has {count} "
                'settings; give a file for each, named for its setting, such as "setting-0.json"'
            )


def _named_setting(name: str, count: int) -> int | None:
    if not (found := _SETTING.findall(name)):
        return None
    if (index := int(found[-1])) >= count:
        raise ValueError(f"{shown(name)} names a setting beyond the export's last, {count - 1}")
    return index


def _indices(paths: list[Path], count: int) -> list[int | None]:
    """The setting of each file; `None` for a file that must hold them all."""
    named = [_named_setting(path.stem, count) for path in paths]
    if count == 1:
        return [0] * len(paths)
    if None not in named or len(paths) == 1:
        return named
    if len(paths) != count or any(index is not None for index in named):
        raise ValueError(
            f"there are {len(paths)} files for {count} settings; put its setting into each file's "
            'name, such as "setting-0.json"'
        )
    # A shell lists run10 before run2, so numbers that count the files outrank their order.
    numbers = [int(([-1, *re.findall(r"\d+", path.stem)])[-1]) for path in paths]
    if min(numbers) in (0, 1) and sorted(numbers) == list(
        range(min(numbers), min(numbers) + count)
    ):
        return [number - min(numbers) for number in numbers]
    if min(numbers) >= 0 and numbers != sorted(numbers):
        raise ValueError(
            "the numbers in the files' names are out of order, so it is unclear which setting each "
            'is of; put its setting into each name, such as "setting-0.json"'
        )
    return list(range(count))


def _warn_of_contradictions(records: list[Record]) -> None:
    if backwards := [r.metadata["setting"] for r in records if looks_reversed(r)]:
        warn(
            f"in {', '.join(backwards)} the signal grows toward the last round, as if the bits "
            "were in the other order; check bit_order"
        )
    elif inverted := [r.metadata["setting"] for r in records if looks_inverted(r)]:
        warn(
            f"in {', '.join(inverted)} the values are opposite to what the state gives, as if 0 "
            "and 1 were exchanged; check polarity"
        )
