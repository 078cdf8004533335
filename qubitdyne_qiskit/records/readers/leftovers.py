"""Accounting for the columns and arrays that a reader does not use."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...model.checks import warn
from .cell_numbers import as_bytes
from .contents import is_clock, is_whole
from .named_arrays import NamedArray, listing
from .names import meaning_of

_DATE_OR_TIME = re.compile(rb"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?:\d\d")
_CHANGE_THE_MEANING = {
    "count": "would weight the rows",
    "flag": "may say which rows to keep",
    "setting": "may part the rows into settings",
    "phase": "may part the rows into settings",
    "bits": "may say which rows to keep",
    "round": "may part the rows into rounds",
}


def kind_of(array: NamedArray) -> str:
    """What its name says that it is; see `names`."""
    return meaning_of(array.name, array.unit).kind


def is_constant(array: NamedArray) -> bool:
    """Whether all its entries are the same, or all empty."""
    first = array.first_entries[:1]
    if not len(first):
        return True
    pieces = (np.ma.compressed(array.data[rows,]) for rows in array.row_slices())
    is_nan = first.dtype.kind in "fc" and bool(np.isnan(first[0]))
    return all(bool((np.isnan(each) if is_nan else each == first[0]).all()) for each in pieces)


def plainly(array: NamedArray) -> str | None:
    """ "a counter", "a time" or "a remark", if that is plainly what the array is."""
    kind, strange = meaning_of(array.name, array.unit)
    if kind == "time" or array.data.dtype.kind in "mM":
        return "a time"
    if array.is_text and array.sample is None:
        cells = as_bytes(array.first_entries[:100])
        if len(cells) and all(map(_DATE_OR_TIME.match, cells)):
            return "a time"
    if kind == "title":
        return "a remark"
    if kind in _CHANGE_THE_MEANING:
        return None
    if kind == "counter" and not strange and is_whole(array.sample):
        return "a counter"
    if is_clock(array.sample):
        return "a counter" if is_whole(array.sample) else "a time"
    return None


def account_for(
    unused: Iterable[NamedArray], lengths: Sequence[int], option: str, certain: bool = True
) -> list[str]:
    """Words for each array that is skipped. One that may change the data's meaning is refused.

    Args:
        unused: The arrays that were given no role.
        lengths: Of the data's axes. An array of another length says nothing about single rows.
        option: The option that settles the matter, with an example.
        certain: Whether the names settled the roles. Only then does a column that is not
            understood draw just a warning.
    """
    skipped = []
    doubtful = []
    for array in unused:
        if array.shape[0] not in lengths:
            skipped.append(array.label)
        elif reason := plainly(array):
            skipped.append(f"{array.label} ({reason})")
        elif is_constant(array):
            skipped.append(f"{array.label} (constant)")
        elif kind_of(array) in _CHANGE_THE_MEANING or not certain:
            effect = _CHANGE_THE_MEANING.get(kind_of(array), "is not understood")
            raise ValueError(f"{array.where} also has {array.label}, which {effect}; give {option}")
        else:
            skipped.append(f"{array.label} (not understood)")
            doubtful.append(array)
    if doubtful:
        warn(
            f"{doubtful[0].where} also has {listing(doubtful, shapes=False)}, not understood and "
            f"left out; if that is right, say so with {option}"
        )
    return skipped


def described(used: Sequence[str], skipped: Sequence[str]) -> str:
    """How a source was read, in one line."""
    shortened = [*skipped[:6], f"{len(skipped) - 6:,} more"] if len(skipped) > 7 else skipped
    return ", ".join(used) + (f"; skipped {', '.join(shortened)}" if skipped else "")
