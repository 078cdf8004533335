"""Reading text files in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import tomllib
from pathlib import Path
from typing import Any

from .files import PathLike
from .memory import require_memory

MAX_SETTINGS_BYTES = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The text, its lines and their cells are all in memory at once.
_BYTES_PER_CHARACTER = 12


def read_text(path: PathLike, limit: int) -> str:
    """The file's text with "\\n" line ends. `limit` is the largest size in bytes."""
    path = Path(path).expanduser()
    if (size := path.stat().st_size) > limit:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for such a file is {limit:,}")
    require_memory(_BYTES_PER_CHARACTER * size, f"reading {path}", "split it, or save it as .npy")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    start = data[:200]
    if encoding == "utf-8" and start.count(0) > len(start) / 3:  # UTF-16 with no mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers read the same in every code page, and µ and ° do in the Western ones.
        text = data.decode("cp1252", "replace") if encoding == "utf-8" else "\0"
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is not a text file, or is damaged; save it as plain text or CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, MAX_SETTINGS_BYTES).replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text and values with units go in straight "
            'quotes, as in cavity_t1 = "500 us", and Windows paths in single ones'
        ) from None
