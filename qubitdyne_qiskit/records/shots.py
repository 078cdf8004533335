"""What records of one cavity and of several share: choosing shots, joining and showing them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._support.display import Table, data_frame, report
from .._support.memory import require_memory
from ..model.checks import check_shots, noting_warnings, shown, warn
from ..model.states import State
from ..protocols.weights import FilterChoice
from ..readers.masks import as_masked
from ..readers.packing import BY_SLICE
from .discriminator import line_of

if TYPE_CHECKING:
    import pandas

Fields: TypeAlias = Mapping[str, Any]
"""A `Record`'s fields, by name."""
Kind = TypeVar("Kind")

# This many bits do not agree by chance, unless they hardly vary.
_TELLING_BITS = 256
_MOST_LISTED = 20


class Shots(ABC):
    """A record of one cavity or of several: shots to index, and yet no sequence."""

    # Indexing selects shots and gives a record, so Python must not iterate by it.
    __iter__ = None

    @property
    @abstractmethod
    def shots(self) -> int:
        """How many there are."""

    if TYPE_CHECKING:  # a field of one kind of record, and a property of the other

        @property
        def doubts(self) -> tuple[str, ...]: ...

    @abstractmethod
    def to_dataframe(
        self, filter: FilterChoice = "mode_matched", *, vacuum_variance: float = 0.5
    ) -> pandas.DataFrame:
        """A row for each shot."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """What a notebook shows of it, by name; "" for what is unknown."""

    def _repr_html_(self) -> str:
        rows = [(name, text) for name, text in self.facts().items() if text]
        return report(type(self).__name__, Table(rows), doubts=self.doubts).html

    def __len__(self) -> int:
        return self.shots

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        """To NumPy a record is one object, so that arrays of records work."""
        holder = np.empty((), object)
        holder.fill(self)
        return holder


Listed = TypeVar("Listed", bound=Shots)


class RecordList(list[Listed]):
    """The records of one run: a plain list, which also shows as a table and gives a DataFrame."""

    def to_dataframe(
        self, filter: FilterChoice = "mode_matched", *, vacuum_variance: float = 0.5
    ) -> pandas.DataFrame:
        """Their own DataFrames one after another, with each one's place in a column "record"."""
        if not self:
            return data_frame({"record": []})
        frames = [each.to_dataframe(filter, vacuum_variance=vacuum_variance) for each in self]
        import pandas  # only now, since the records say what to do if it is missing

        for place, frame in enumerate(frames):
            frame.insert(0, "record", place)
        return pandas.concat(frames, ignore_index=True)

    def _repr_html_(self) -> str | None:
        if not self or not all(isinstance(each, Shots) for each in self):
            return None  # a notebook then shows the plain list
        parts = _tables([each.facts() for each in self])
        doubts = distinct_doubts(doubt for each in self for doubt in each.doubts)
        heading = f"{len(self):,} records, each with" if len(self) > 1 else "1 record"
        return report(heading, *parts, doubts=doubts).html


def _tables(facts: Sequence[Mapping[str, str]]) -> list[Table | str]:
    """What all records share is said once, and what differs is a column."""
    shared = common_entries(facts)
    names = [name for name in dict.fromkeys(chain(*facts)) if name not in shared]
    rows = [[str(k), *(own.get(name, "") for name in names)] for k, own in enumerate(facts)]
    parts: list[Table | str] = [Table([(n, str(text)) for n, text in shared.items() if text])]
    if names:
        parts.append(Table(rows[:_MOST_LISTED], lambda *cells: " ".join(cells), ["", *names]))
    if names and len(rows) > _MOST_LISTED:
        parts.append(f"and {len(rows) - _MOST_LISTED:,} more")
    return parts


def listed_records(name: str, records: Iterable[Kind], kind: type[Kind]) -> list[Kind]:
    """At least one, and all of this class."""
    listed = list(records) if isinstance(records, Iterable) else []
    if not listed or not all(isinstance(each, kind) for each in listed):
        raise TypeError(
            f"{name} must be a list of at least one {kind.__name__}, got {shown(records)}"
        )
    return listed


def chosen_shots(key: slice | ArrayLike, shots: int) -> tuple[slice | np.ndarray, str]:
    """`key` as an index into the shots, and what to call it."""
    if isinstance(key, slice):
        return key, BY_SLICE
    chosen = as_masked(key)
    if chosen.ndim != 1 or isinstance(key, tuple):
        raise TypeError(
            "a record is indexed by a mask with an entry for each shot, a slice or a list of shot "
            f"numbers, got {shown(key)}; record.bits and record.values take any index"
        )
    if chosen.dtype == bool:
        if len(chosen) != shots:
            raise ValueError(f"the mask has {len(chosen):,} entries for {shots:,} shots")
        return np.ma.filled(chosen, False), "a mask"
    chosen = np.ma.compressed(chosen)
    if len(chosen) and chosen.dtype.kind not in "iu":
        raise TypeError(f"a mask must hold True and False, and this holds {chosen.dtype}")
    if len(chosen) == shots > 2 and np.isin(chosen, (0, 1, -1)).all():
        raise ValueError(
            "these 0s and 1s would be taken for shot numbers; say which to keep, as in "
            "record[herald == 0]"
        )
    if len(chosen) and not -shots <= chosen.min() <= chosen.max() < shots:
        raise IndexError(f"the record has {shots:,} shots, numbered from 0")
    chosen = chosen.astype(int) % shots
    repeats = len(np.unique(chosen)) < len(chosen)
    return chosen, "shot numbers, some repeated" if repeats else "shot numbers"


def distinct_doubts(doubts: Iterable[str]) -> tuple[str, ...]:
    """Each one once, in the order in which they arose."""
    listed = list(doubts)
    if not all(isinstance(each, str) for each in listed):
        raise TypeError(f"doubts must be a list of texts, got {shown(listed)}")
    return tuple(dict.fromkeys(listed))


def noted_doubts(doubts: Sequence[str]) -> str:
    """The end of a repr."""
    return "".join(f"; doubt: {each}" for each in doubts)


# What several records have in common, and so what their concatenation can say of itself.


def joined_fields(parts: Sequence[Fields]) -> dict[str, Any]:
    """The fields of the record that has the shots of all `parts`."""
    first = parts[0]
    for number, part in enumerate(parts):
        if part["protocol"] != first["protocol"]:
            raise ValueError(
                f"record {number} has another protocol than record 0, so its bits mean something "
                "else; reconstruct and calibrate take a list of records"
            )
    each_one = {name: [part[name] for part in parts] for name in first}
    bits, discriminators = each_one["packed_bits"], each_one["discriminator"]
    shots = check_shots(sum(map(len, bits)))
    require_memory(sum(each.nbytes for each in bits), f"a record of {shots:,} shots", "join fewer")
    agreed = {name: _agreed(name, each_one[name]) for name in ("state", "noise")}
    with noting_warnings() as repeats:
        _warn_of_repeats(parts)
    metadata = common_entries(each_one["metadata"])
    if _common(discriminators) is None and any(discriminators):
        metadata["discriminators"] = [each and line_of(each) for each in discriminators]
    return {
        "packed_bits": np.concatenate(bits),
        "protocol": first["protocol"],
        **agreed,
        **{name: _common(each_one[name]) for name in ("backend", "cutoff", "discriminator")},
        "selections": tuple(chain(*each_one["selections"])),
        "doubts": tuple(chain(*each_one["doubts"], repeats)),
        "metadata": metadata | {"joined": list(map(len, bits))},
    }


def common_entries(tables: Sequence[Mapping[str, object]]) -> dict[str, object]:
    """Those that all have, with the same value."""
    return {
        key: value
        for key, value in tables[0].items()
        if all(key in table and _same(table[key], value) for table in tables)
    }


def _same(first: object, second: object) -> bool:
    if isinstance(first, State) and isinstance(second, State) and first is not second:
        cutoff = max(first.cutoff, second.cutoff)
        return np.allclose(first.density_matrix(cutoff), second.density_matrix(cutoff), atol=1e-9)
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(np.asarray(first), np.asarray(second))
    return first is second or first == second


def _common(values: Sequence[object]) -> object:
    return values[0] if all(_same(each, values[0]) for each in values) else None


def _agreed(name: str, values: Sequence[object]) -> object:
    """`None` if any part does not know it. Two that know it must agree."""
    known = [each for each in values if each is not None]
    if known and _common(known) is None:
        raise ValueError(
            f"the records differ in their {name}; keep them as a list, or give them the same with "
            f"dataclasses.replace(record, {name}=...)"
        )
    return known[0] if len(known) == len(values) else None


def _warn_of_repeats(parts: Sequence[Fields]) -> None:
    """The same record twice, or two runs from one seed, start with the same shots."""
    starts: dict[bytes, int] = {}
    for number, part in enumerate(parts):
        start = part["packed_bits"][:64]
        ones = int(np.unpackbits(start).sum())
        is_telling = min(ones, len(start) * part["protocol"].rounds - ones) >= _TELLING_BITS / 4
        if is_telling and starts.setdefault(start.tobytes(), number) != number:
            warn(
                f"records {starts[start.tobytes()]} and {number} start with the same shots, which "
                "would count twice; they are one record, or were run with one seed"
            )
            return
