"""From the arrays of one source to batches of packed bits."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.checks import MAX_SHOTS, check_choice, shown, warn
from ..packing import Packed, inverted, pack, repeated, unpack, without
from ..registers import RegisterChoice
from .bitstrings import bare_strings, could_be_bits
from .contents import is_whole
from .export_settings import Expected, settings_in_column
from .gathering import squeezed
from .leftovers import described, kind_of
from .named_arrays import Combined, Index, NamedArray, Source, in_numerical_order, side_by_side
from .options import Columns, ColumnsLike, Roles, check_axes, check_columns
from .shot_arrays import AXES, Classifier, Shots, axes_of, read_numbers, read_strings
from .shot_roles import DATA_ROLES, ROLES, find_roles, is_layout

BIT_ORDERS = ("right_to_left", "left_to_right")
POLARITIES = ("normal", "inverted")
_ROWS_AT_A_TIME = 1 << 14


@dataclass(frozen=True)
class ShotOptions:
    """What the user said; see `ingest`."""

    bit_order: str | None = None
    polarity: str = "normal"
    classifier: Classifier | None = None
    columns: Columns | None = None
    dataset: str | None = None
    axes: tuple[str, ...] | None = None
    register: RegisterChoice = None
    skip_lines: int = 0

    @staticmethod
    def checked(
        *,
        bit_order: str | None = None,
        polarity: str = "normal",
        classifier: Classifier | None = None,
        columns: ColumnsLike | None = None,
        dataset: str | None = None,
        axes: str | Sequence[str] | None = None,
        register: RegisterChoice = None,
        skip_lines: int = 0,
    ) -> ShotOptions:
        """From the arguments as a user gives them."""
        polarity = check_choice("polarity", polarity, POLARITIES)
        if classifier is not None and polarity != "normal":
            raise ValueError("the discriminator says which cloud is g; leave out polarity")
        roles = None if columns is None else check_columns(columns, ROLES)
        if (
            roles
            and not is_layout(roles.roles)
            and {*roles.roles} & {*DATA_ROLES} | {*roles.by_place}
        ):
            raise ValueError(
                'columns must name "bits", "points" or "i" and "q", as in "-,bits,count" or '
                f'"i=I,q=Q,herald=h", got {shown(columns)}'
            )
        if roles and {*roles.roles} & {"points", "i"} and classifier is None:
            raise ValueError("readout points need a discriminator; give one")
        return ShotOptions(
            bit_order=None
            if bit_order is None
            else check_choice("bit_order", bit_order, BIT_ORDERS),
            polarity=polarity,
            classifier=classifier,
            columns=roles,
            dataset=dataset,
            axes=check_axes(axes, AXES),
            register=register,
            skip_lines=skip_lines,
        )


@dataclass
class Batch:
    """Shots of one setting.

    Attributes:
        packed: With round k in bit k, and 0 for the ground state.
        setting: If the data themselves say which.
        place: Among several results that do not say, counted from 0.
        origin: The backend and the seed, if the data give them.
    """

    packed: Packed
    setting: int | None = None
    place: int | None = None
    origin: dict[str, object] = field(default_factory=dict)


def oriented(packed: np.ndarray, rounds: int, written: str, options: ShotOptions) -> np.ndarray:
    """With the user's `bit_order` and `polarity`, for bits that were read as `written`."""
    if (options.bit_order or written) != written:
        pieces = (packed[k : k + _ROWS_AT_A_TIME] for k in range(0, len(packed), _ROWS_AT_A_TIME))
        packed = np.concatenate([pack(unpack(each, rounds)[:, ::-1]) for each in pieces])
    return inverted(packed, rounds) if options.polarity == "inverted" else packed


def read_batches(
    source: Source,
    arrays: Sequence[NamedArray],
    rounds: int,
    settings: Sequence[Expected],
    options: ShotOptions,
) -> list[Batch]:
    """One batch, or one for each setting along an axis or in a column of `arrays`.

    `settings` is empty where there is no export, and a stack may then have any length.
    """
    if not any(each.size for each in arrays):
        raise ValueError(f"{source.where} holds no shots")
    roles, skipped = _roles(source, [each for each in arrays if each.size], rounds, options)
    data, words = _data_of(roles)
    if "round" in roles:
        data, roles = _pivoted(data, roles, rounds)
    classifier = None if "bits" in roles else options.classifier
    if options.classifier is not None and classifier is None:
        raise ValueError(f"{source.where} holds bits already; leave out the discriminator")
    extras = [f"{role} from {roles[role][0].label}" for role in roles if role not in DATA_ROLES]

    batches = []
    for place, shots, written, flags in _stack(data, roles, rounds, settings, arrays, options):
        side = "right" if (options.bit_order or written) == "right_to_left" else "left"
        used = [words, f"round 0 on the {side}", *extras]
        bits = Packed(oriented(shots.packed, rounds, written, options), described(used, skipped))
        for setting, rows in _by_setting(roles, settings):
            chosen = _selected(bits, shots, flags, _repeats(data, roles), rows, source.where)
            batches.append(Batch(chosen, setting, place))
    return _with_coordinates(batches, data, arrays, settings)


def _roles(
    source: Source, arrays: list[NamedArray], rounds: int, options: ShotOptions
) -> tuple[Roles, list[str]]:
    wants_points = options.classifier is not None
    columns = options.columns
    is_matrix = len(arrays) == 1 and len(arrays[0].shape) == 2
    if is_matrix and options.axes and not columns:
        return {"points" if wants_points else "bits": arrays}, []
    if is_matrix and (source.is_table or (columns and len(columns.by_place) > 1)):
        if arrays[0].shape[1] > max(2 * rounds + 64, 1000):
            return {"points" if wants_points else "bits": arrays}, []
        arrays = arrays[0].columns()
    if columns is None:
        return find_roles(source, arrays, rounds, wants_points)
    roles = columns.assign(replace(source, arrays=arrays), arrays, wide=("bits", "points"))
    rest = [each for each in arrays if not any(each in members for members in roles.values())]
    if not {*roles} & {*DATA_ROLES}:  # only a herald, say
        found, skipped = find_roles(source, rest, rounds, wants_points)
        return found | roles, skipped
    for role in {*roles} & {*DATA_ROLES} if columns.by_name else ():
        roles[role].sort(
            key=lambda each: in_numerical_order(each.name), reverse=_are_groups(roles[role])
        )
    return roles, [each.label for each in rest]


def _are_groups(columns: Sequence[NamedArray]) -> bool:
    """Whether they are parts of one bitstring, and not a column for each round."""
    if len(columns) < 2 or not columns[0].is_text:
        return False
    cells = [bare_strings(each.first_entries[:1])[0] for each in columns[:64]]
    return max(map(len, cells)) > 1 and not b"".join(cells).strip(b"01")


def _data_of(roles: Roles) -> tuple[NamedArray, str]:
    """The bits or the points as one array, and words for where they are."""

    def whole(parts: list[NamedArray]) -> tuple[NamedArray, str]:
        first = parts[0]
        if len(parts) == 1:
            return first, first.label
        words = f"{first.label} to {parts[-1].label}"
        if len({each.shape[:1] if each.shape[1:] == () else each.shape[:-1] for each in parts}) > 1:
            raise ValueError(f"in {first.where}, {words} have different numbers of shots")
        if len(first.shape) > 1:  # registers, each with its own rounds
            joined = np.ma.concatenate([each.data[()] for each in parts], axis=-1)
            return NamedArray("", joined, first.where), words
        if _are_groups(parts):
            cells = Combined([each.data for each in parts], _joined_strings, np.dtype("S"))
            return replace(first, name="", data=cells), words
        return side_by_side(parts), words

    if "q" not in roles:
        role = next(role for role in DATA_ROLES if role in roles)
        data, words = whole(roles[role])
        name = data.name or "I" if role == "i" else data.name
        return replace(data, name=name), f"{'I' if role == 'i' else role} from {words}"
    (real, real_words), (imag, imag_words) = whole(roles["i"]), whole(roles["q"])
    if real.shape != imag.shape or (real.axes and imag.axes and real.axes != imag.axes):
        raise ValueError(
            f"in {real.where}, I has shape {real.shape} and Q {imag.shape}; they must agree"
        )
    parts = [_Parsed(real), _Parsed(imag)]
    points = Combined(parts, lambda i, q: i + 1j * q, np.dtype(complex))
    return replace(real, data=points), f"I from {real_words}, Q from {imag_words}"


def _joined_strings(*cells: np.ndarray) -> np.ndarray:
    return functools.reduce(np.strings.add, map(bare_strings, cells))


@dataclass(frozen=True, eq=False)
class _Parsed:
    """An array whose text, if it has any, is read as numbers."""

    array: NamedArray
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, index: Index) -> np.ndarray:
        first = index[0].start or 0 if index and isinstance(index[0], slice) else 0
        return self.array.parser().numbers(self.array.data[index], first)


def _pivoted(data: NamedArray, roles: Roles, rounds: int) -> tuple[NamedArray, Roles]:
    """From a row for each readout to a row for each shot."""
    keys = {
        role: np.unique(
            roles[role][0].data[()] if roles[role][0].sample is None else roles[role][0].numbers(),
            return_inverse=True,
        )[1]
        for role in ("round", "shot", "setting")
        if role in roles
    }
    order = np.lexsort(list(keys.values())) if "shot" in keys else np.arange(data.shape[0])
    is_complete = len(data.shape) == 1 and len(order) % rounds == 0
    if is_complete:
        by_shot = {role: key[order].reshape(-1, rounds) for role, key in keys.items()}
        is_complete = bool((by_shot.pop("round") == np.arange(rounds)).all())
        is_complete &= all(bool((key == key[:, :1]).all()) for key in by_shot.values())
    if not is_complete:
        raise ValueError(
            f"{data.where} has a row for each readout, but not each of the {rounds} rounds once in "
            f"every shot; check {roles['round'][0].label}, and that a column numbers the shots"
        )
    values = data.numbers()[order].reshape(-1, rounds)
    firsts = order[::rounds]
    per_shot = {
        role: members
        if role in DATA_ROLES
        else [replace(members[0], data=members[0].data[()][firsts])]
        for role, members in roles.items()
    }
    return NamedArray(data.name, values, data.where), per_shot


def _holds_strings(data: NamedArray, rounds: int) -> bool:
    """Whether its entries are whole shots, or what is left of them, and not single numbers."""
    if not data.is_text:
        return False
    first = bare_strings(data.first_entries[:1])[0].decode(errors="replace")
    if len(data.shape) > 1:
        return could_be_bits(first, rounds) and (rounds > 1 or data.shape[1] > 1)
    return rounds > 1 or first.startswith(("0x", "0b")) or " " in first


def _stack(
    data: NamedArray,
    roles: Roles,
    rounds: int,
    settings: Sequence[Expected],
    arrays: Sequence[NamedArray],
    options: ShotOptions,
) -> Iterator[tuple[int | None, Shots, str, dict[str, np.ndarray]]]:
    """Each part's place in the stack, its shots, the order they were read in, and their flags."""
    classifier = options.classifier
    flagged = [role for role in ("herald", "keep") if role in roles]
    is_stream = options.axes is not None and "round" in options.axes
    if classifier is None and not is_stream and _holds_strings(data, rounds):
        data = squeezed(data)
        if len(data.shape) > 2:
            raise ValueError(
                f"{data.where} has bitstrings of shape {data.shape}; give (settings, shots)"
            )
        by_column = options.axes == ("shot", "setting")
        parts = [data] if len(data.shape) == 1 else data.columns() if by_column else data.rows()
        for place, part in enumerate(parts):
            flags = {
                role: _flags(role, roles[role][0], options).reshape(len(parts), -1)[place]
                for role in flagged
            }
            shots = read_strings(part, rounds, options.register)
            yield place if len(parts) > 1 else None, shots, "right_to_left", flags
        return
    if classifier is None and len(data.shape) == 1 and rounds > 1 and not is_stream:
        _refuse_numbers_for_strings(data)
    axes = axes_of(data, rounds, len(settings), options.axes, classifier is not None)
    count = data.shape[axes.index("setting")] if "setting" in axes else 1
    is_setting_first = "setting" not in axes or "shot" not in axes[: axes.index("setting")]
    for place in range(count):
        shots = read_numbers(data, axes, place, rounds, classifier)
        if (order := _order_of_rounds(data, axes, arrays)) is not None:
            shots = shots._replace(packed=pack(unpack(shots.packed, rounds)[:, order]))
        flags = {}
        for role in flagged:
            every = _flags(role, roles[role][0], options)
            if every.size != count * len(shots.packed):
                raise ValueError(
                    f"in {data.where}, {roles[role][0].label} has shape {every.shape}; it needs "
                    f"an entry for each of {count * len(shots.packed):,} shots"
                )
            flags[role] = (
                every.reshape(count, -1)[place]
                if is_setting_first
                else every.reshape(-1, count)[:, place]
            )
        yield place if "setting" in axes else None, shots, "left_to_right", flags


def _refuse_numbers_for_strings(data: NamedArray) -> None:
    sample = data.sample
    if sample is None or np.isin(sample[np.isfinite(sample)], (0, 1, -1)).all():
        return
    if is_whole(sample):
        raise ValueError(
            f"{data.where} holds a number for each shot. Bitstrings saved as numbers lose their "
            "leading zeros and their last digits; save them as text, or with a column for each "
            "round"
        )


def _flags(role: str, array: NamedArray, options: ShotOptions) -> np.ndarray:
    """True for the shots to drop. A herald is a readout like any other, and g keeps its shot."""
    values = array.parser().numbers(array.data[()], 0)
    plain = np.ma.filled(values, 0)
    if np.isin(plain, (0, 1)).all():
        is_one = plain == 1
    elif role == "herald" and np.isin(plain, (1, -1)).all():
        is_one = plain == -1
    elif role == "herald" and options.classifier is not None:
        is_one = options.classifier.classify(plain) == 1
    else:
        raise ValueError(f"in {array.where}, {array.label} must hold 0 and 1 to serve as {role}")
    keeps_ones = role == "keep" or options.polarity == "inverted"
    return (is_one != keeps_ones) | np.ma.getmaskarray(values)


def _coordinate(axis: str, arrays: Sequence[NamedArray]) -> NamedArray | None:
    named = (each for each in arrays if each.name.rpartition("/")[2] == axis)
    return next((each for each in named if each.axes == (axis,)), None)


def _order_of_rounds(
    data: NamedArray, axes: tuple[str, ...], arrays: Sequence[NamedArray]
) -> np.ndarray | None:
    """If a coordinate numbers the rounds in another order than they are stored in."""
    if not data.axes or "round" not in axes:
        return None
    numbers = _coordinate(data.axes[axes.index("round")], arrays)
    if numbers is None or numbers.sample is None or (np.diff(numbers.numbers()) > 0).all():
        return None
    return np.argsort(numbers.numbers())


def _with_coordinates(
    batches: list[Batch],
    data: NamedArray,
    arrays: Sequence[NamedArray],
    settings: Sequence[Expected],
) -> list[Batch]:
    """A stack's settings, from an array beside it that numbers them or gives their phases."""
    if not settings or any(each.place is None for each in batches):
        return batches
    labels = [
        each
        for each in arrays
        if kind_of(each) in ("setting", "phase") and each.shape == (len(batches),)
    ]
    if not labels:
        return batches
    labels.sort(key=lambda each: kind_of(each) != "setting")
    indices = settings_in_column(labels[0], settings)
    return [replace(each, setting=int(k)) for each, k in zip(batches, indices, strict=True)]


def _by_setting(
    roles: Roles, settings: Sequence[Expected]
) -> list[tuple[int | None, slice | np.ndarray]]:
    if "setting" not in roles:
        return [(None, slice(None))]
    column = roles["setting"][0]
    if not settings:
        indices = np.unique(
            column.data[()] if column.sample is None else column.numbers(), return_inverse=True
        )[1]
    else:
        indices = settings_in_column(column, settings)
    return [(int(index), indices == index) for index in np.unique(indices)]


def _repeats(data: NamedArray, roles: Roles) -> np.ndarray | None:
    if "count" not in roles:
        return data.repeats
    column = roles["count"][0]
    counts = np.ma.filled(column.numbers().real, 0)
    wrong = (counts < 0) | (counts % 1 != 0) | (counts > MAX_SHOTS)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"{column.where}, {column.place(row)}: {counts[row]:g} is not a count of shots"
        )
    return counts.astype(int)


def _selected(
    bits: Packed,
    shots: Shots,
    flags: dict[str, np.ndarray],
    repeats: np.ndarray | None,
    rows: slice | np.ndarray,
    where: str,
) -> Packed:
    """The shots of these rows, without those that are no data."""
    reasons = {"the array's mask": shots.masked, "the end of the run": shots.unfinished}
    reasons |= {
        {"herald": "the herald", "keep": "a flag"}[role]: each for role, each in flags.items()
    }
    if any(len(each) != len(bits.bits) for each in reasons.values()):
        raise ValueError(f"in {where}, the herald or flag needs an entry for each shot")
    reasons = {by: dropped[rows] for by, dropped in reasons.items() if dropped[rows].any()}
    bits = bits._replace(bits=bits.bits[rows])
    if repeats is not None:
        if not repeats[rows].any():
            raise ValueError(f"{where} holds no shots")
        bits = bits._replace(bits=repeated(bits.bits, repeats[rows]))
        reasons = {by: np.repeat(dropped, repeats[rows]) for by, dropped in reasons.items()}
    kept = np.ones(len(bits.bits), bool)
    for by, dropped in reasons.items():
        bits = without(bits, dropped[kept], by)
        kept &= ~dropped
    if unfinished := int(shots.unfinished[rows].sum()):
        warn(
            f"the last {unfinished:,} shots of {where} hold NaN, as a stopped run leaves, and are "
            "left out"
        )
    return bits
