"""The files in which a machine's bits come back."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.text import read_text
from ...model.checks import MAX_SHOTS, check_integer, shown
from ..adapter import read_result
from .arrays import is_npy, read_npy
from .bit_tables import check_bitstrings, check_outcomes, read_bit_table, repeated
from .tables import MAX_TABLE_BYTES

BIT_ORDERS = ("right_to_left", "left_to_right")
POLARITIES = ("normal", "inverted")
_OUTCOME = re.compile(r"(0b)?[01][01 _]*|0x[0-9a-f]+|\d+([.,]\d+)?(e\+?\d+)?", re.I)
_HOLDERS = ("results", "data", "memory", "bitstrings", "samples", "bits", "record", "counts")


def read_batches(path: Path, rounds: int) -> dict[str, Any] | list[Any]:
    """A batch of shots for each circuit: in a list, or under the file's names for them."""
    if is_npy(path):
        array = read_npy(path)
        return (
            list(array)
            if array.ndim == 3
            or (array.ndim == 2 and array.dtype.kind in "US" and array.shape[1] != rounds)
            else [array]
        )
    text = read_text(path, MAX_TABLE_BYTES).strip()
    if not re.match(r"\{|\[\s*[\[{\"'\d-]|\[\s*\]", text):
        return [read_bit_table(path, rounds)]
    return _batches_in(_parsed(text, path))


def _parsed(text: str, path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            raise ValueError(
                f"{path} gives a key twice, and one of its entries would be lost; merge them"
            )
        return table

    if '"' not in text:  # printed from Python
        text = text.replace("'", '"')
    decoder, documents, position = json.JSONDecoder(object_pairs_hook=without_repeats), [], 0
    try:
        while position < len(text):  # one document, or one on each line
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
            while text[position : position + 1].isspace():
                position += 1
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    return documents if len(documents) > 1 else documents[0]


def _batches_in(content: Any) -> dict[str, Any] | list[Any]:
    content = _unwrapped(content)
    if isinstance(content, dict) and all(
        isinstance(each, dict | list) for each in content.values()
    ):
        return {name: _unwrapped(each) for name, each in content.items()}
    if isinstance(content, list) and content:
        first = content[0]
        if isinstance(first, dict) or (
            first and isinstance(first, list) and isinstance(first[0], str | list)
        ):
            return [_unwrapped(each) for each in content]
    return [content]


def _unwrapped(content: Any) -> Any:
    while isinstance(content, dict):
        holders = [
            key for key in _HOLDERS if isinstance(content.get(key), dict | list) and content[key]
        ]
        if not holders:
            break
        content = content[holders[0]]
    return content


def batch_bits(
    batch: Any, rounds: int, bit_order: str | None, polarity: str, where: str
) -> np.ndarray:
    """Packed bits, with round k in bit k and 0 for the ground state."""
    if (
        not isinstance(batch, dict | list | np.ndarray)
        or not getattr(batch, "ndim", 1)
        or not len(batch)
    ):
        raise ValueError(f"{where} holds no shots")
    if isinstance(batch, dict):
        batch = _counted(batch, rounds, where)
    elif isinstance(batch, np.ndarray) and batch.dtype.kind in "US":
        batch = batch.astype(str).ravel().tolist() if batch.size == len(batch) else batch
    if isinstance(batch[0], str):
        bits, written = _from_strings(batch, rounds, where), "right_to_left"
    else:
        bits, written = _from_numbers(batch, rounds, where), "left_to_right"
    if (bit_order or written) != written:
        bits = bits[:, ::-1]
    return np.packbits(bits ^ (polarity == "inverted"), axis=1, bitorder="little")


def _counted(counts: dict[str, Any], rounds: int, where: str) -> list[str]:
    if stray := next((key for key in counts if not _OUTCOME.fullmatch(key.strip())), None):
        raise ValueError(f"{where} should hold counts or memory, and has the key {shown(stray)}")
    repeats = [
        check_integer(f"in {where}, the count of {shown(k)}", n, 0, MAX_SHOTS)
        for k, n in counts.items()
    ]
    if not sum(repeats):
        raise ValueError(f"{where} holds no shots")
    _from_strings(list(counts), rounds, where)
    return repeated(list(counts), repeats)


def _from_strings(strings: Any, rounds: int, where: str) -> np.ndarray:
    strings = [str(text).strip() for text in strings]
    if " " not in strings[0]:  # else Qiskit's registers, which the adapter tells apart
        check_bitstrings(strings, rounds, lambda k: f"{where}, entry {k + 1}")
    try:
        packed, _ = read_result(strings, rounds, index=None, register=None, circuit=None)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    return np.unpackbits(packed, axis=1, count=rounds, bitorder="little").astype(bool)


def _from_numbers(rows: Any, rounds: int, where: str) -> np.ndarray:
    try:
        values = np.asarray(rows)
    except ValueError:
        raise ValueError(f"{where} has rows of unequal length") from None
    if (
        values.ndim == 1
        and rounds > 1
        and (values.dtype.kind == "O" or not np.isin(values, (0, 1, -1)).all())
    ):
        raise ValueError(
            f"{where} holds a number for each shot. Bitstrings saved as numbers lose their leading "
            "zeros and their last digits; save them as text, or with a column for each round"
        )
    if values.ndim == 1 and rounds == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != rounds or values.dtype.kind not in "biuf":
        turn = "; transpose it" if values.ndim == 2 and len(values) == rounds else ""
        raise ValueError(
            f"{where} should hold numbers of shape (shots, {rounds}), and has {values.dtype} of "
            f"shape {values.shape}{turn}"
        )
    check_outcomes(values, lambda row: f"{where}, shot {row + 1}")
    return values < 0 if (values < 0).any() else values > 0
