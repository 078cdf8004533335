"""Reading `.npy` data without unpickling it or trusting its header."""

from __future__ import annotations

import math
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from ..._support.memory import require_memory


def read_array(file: IO[bytes], stored_bytes: int) -> np.ndarray:
    npy = np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    try:
        shape, _, dtype = (
            npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        )(file)
    except (SyntaxError, TokenError):
        raise ValueError("its header is damaged") from None
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded; save plain numbers"
        )
    size = math.prod(shape) * dtype.itemsize
    if size > stored_bytes:
        raise ValueError(f"it is truncated, with {stored_bytes:,} of {size:,} bytes")
    require_memory(size, "reading the array", "split it, or use a larger machine")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def is_npy(path: Path) -> bool:
    """By its content, or by its name, so that a damaged array is reported as one."""
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" or path.suffix.lower() == ".npy"


def read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            return read_array(file, path.stat().st_size)
        except ValueError as error:
            raise ValueError(f"{path} cannot be read as a NumPy array: {error}") from None
