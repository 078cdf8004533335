"""From whatever a Qiskit job returned to packed bits, round k in bit k."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support.memory import require_memory
from ..model.checks import MAX_SHOTS, check_integer, check_shots, shown
from ..protocols.interface import RECORD_REGISTER

_BINARY = re.compile(r"(0b)?[01][01 _]*")
_HEX = re.compile(r"0[xX][0-9a-fA-F]+")

Registers = list[tuple[str, Sequence[int]]]
"""Each classical register's name, and the places of its bits among all the circuit's."""


def packed_width(rounds: int) -> int:
    return -(-rounds // 8)


def read_result(
    result: Any, rounds: int, *, index: int | None, register: str | None, circuit: Any
) -> tuple[np.ndarray, dict[str, Any]]:
    """The packed bits, and what the result says of its backend and seed."""
    # Classes are recognised by name, so that reading a plain array does not import Qiskit.
    kinds = {kind.__name__ for kind in type(result).__mro__}
    registers = None if circuit is None else _registers_of(circuit)
    if "Result" in kinds:
        return _from_backend_result(result, rounds, index, register, registers)
    if "PrimitiveResult" in kinds:
        pub = result[_pick_index(index, len(result))]
        ours = result.metadata.get("backend") == "trajectory"
        origin = {key: result.metadata[key] for key in ("backend", "seed") if ours}
        return _from_data_bin(pub.data, rounds, register), origin
    if "PubResult" in kinds or "DataBin" in kinds:
        return _from_data_bin(result if "DataBin" in kinds else result.data, rounds, register), {}
    if "BitArray" in kinds:
        if registers and result.num_bits != rounds:
            result = result.slice_bits(list(_pick_register(registers, rounds, register)))
        return _from_bit_array(result, rounds), {}
    if isinstance(result, Mapping):
        return _from_counts(result, rounds, register, registers), {}
    if isinstance(result, np.ndarray | list | tuple):
        if len(result) and isinstance(result[0], str):
            return _from_strings(list(result), rounds, register, registers), {}
        return pack_bits(result, rounds), {}
    hint = "; call .result() on the job first" if hasattr(result, "result") else ""
    raise TypeError(
        "result must be a Result, a sampler's result, a BitArray, counts, memory strings or an "
        f"array of bits, got {shown(result)}{hint}"
    )


def pack_bits(bits: Any, rounds: int) -> np.ndarray:
    try:
        array = np.asarray(bits)
    except ValueError:
        raise ValueError("bits must have rows of equal length, one row a shot") from None
    if array.ndim != 2 or not len(array):
        raise ValueError(f"bits must have shape (shots, {rounds}), got shape {array.shape}")
    _check_width(array.shape[1], rounds)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"bits must be 0 or 1, got entries of type {array.dtype}")
    if (wrong := (array != 0) & (array != 1)).any():
        shot, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"bits must be 0 or 1, but shot {shot}, round {column} holds {array[shot, column]}; "
            "outcomes X = ±1 become bits by (1 - X) / 2"
        )
    return np.packbits(array != 0, axis=1, bitorder="little")


def _check_width(width: int, rounds: int, hint: str = "") -> None:
    if width != rounds:
        raise ValueError(
            f"the result has {width} bits a shot, but the protocol has {rounds} rounds{hint}"
        )


def _pick_index(index: int | None, count: int) -> int:
    if index is None and count != 1:
        raise ValueError(f"the result holds {count} circuits; choose one with index=")
    return check_integer("index", index or 0, 0, count - 1)


def _registers_of(circuit: Any) -> Registers:
    return [(r.name, [circuit.find_bit(bit).index for bit in r]) for r in circuit.cregs]


def _consecutive(sizes: Sequence[tuple[str, int]]) -> Registers:
    ends = np.cumsum([size for _, size in sizes])
    return [(name, range(end - size, end)) for (name, size), end in zip(sizes, ends, strict=True)]


def _pick_name(widths: Mapping[str, int], rounds: int, register: str | None) -> str:
    listing = ", ".join(f"{name!r} has {width} bits" for name, width in widths.items())
    if register is not None and register not in widths:
        raise ValueError(f"register {register!r} is not in the result, where {listing}")
    if register is None and RECORD_REGISTER not in widths and len(widths) != 1:
        fitting = [name for name, width in widths.items() if width == rounds]
        if not fitting:
            raise ValueError(f"no register fits the protocol's {rounds} rounds: {listing}")
        if len(fitting) > 1:
            raise ValueError(f"several registers fit ({listing}); choose one with register=")
        return fitting[0]
    name = register or (RECORD_REGISTER if RECORD_REGISTER in widths else next(iter(widths)))
    _check_width(widths[name], rounds)
    return name


def _pick_register(registers: Registers, rounds: int, register: str | None) -> Sequence[int]:
    places = dict(registers)
    return places[_pick_name({name: len(bits) for name, bits in registers}, rounds, register)]


def _from_backend_result(
    result: Any, rounds: int, index: int | None, register: str | None, registers: Registers | None
) -> tuple[np.ndarray, dict[str, Any]]:
    if not result.success:
        raise ValueError(f"the job failed and holds no bits: {result.status}")
    position = _pick_index(index, len(result.results))
    experiment, data = result.results[position], result.data(position)
    header = experiment.header or {}
    header = header if isinstance(header, Mapping) else header.to_dict()  # an object in Qiskit 1
    if registers is None and (header.get("creg_sizes") or header.get("memory_slots")):
        registers = _consecutive(header.get("creg_sizes") or [("bits", header["memory_slots"])])
    if data.get("memory"):
        packed = _from_strings(data["memory"], rounds, register, registers)
    elif data.get("counts"):
        packed = _from_counts(data["counts"], rounds, register, registers)
    else:
        raise ValueError("the result holds no counts and no memory; did the circuit measure?")
    seed = getattr(experiment, "seed_simulator", None)
    return packed, {"backend": result.backend_name, "seed": seed}


def _from_data_bin(data: Any, rounds: int, register: str | None) -> np.ndarray:
    widths = {name: bits.num_bits for name, bits in data.items() if hasattr(bits, "num_bits")}
    if not widths:
        raise ValueError("the result holds no bits; it must come from a sampler")
    return _from_bit_array(data[_pick_name(widths, rounds, register)], rounds)


def _from_bit_array(bits: Any, rounds: int) -> np.ndarray:
    if bits.size != 1:
        raise ValueError(
            f"the result holds parameter sets of shape {bits.shape}; "
            "pass the BitArray of one of them, such as bits[0]"
        )
    _check_width(bits.num_bits, rounds)
    packed = bits.array.reshape(bits.num_shots, -1)[:, ::-1].copy()
    packed[:, -1] &= 0xFF >> (-rounds % 8)
    return packed


def _from_counts(
    counts: Mapping[Any, Any], rounds: int, register: str | None, registers: Registers | None
) -> np.ndarray:
    if registers is None and getattr(counts, "creg_sizes", None):
        registers = _consecutive(counts.creg_sizes)  # type: ignore[attr-defined]
    repeats = [
        check_integer(f"the count of {shown(k)}", n, 0, MAX_SHOTS) for k, n in counts.items()
    ]
    shots = check_shots(sum(repeats))
    require_memory(shots * packed_width(rounds), f"a record of {shots:,} shots", "split the counts")
    keys = [hex(key) if isinstance(key, int) else key for key in counts]
    return np.repeat(_from_strings(keys, rounds, register, registers), repeats, axis=0)


def _from_strings(
    strings: Sequence[Any], rounds: int, register: str | None, registers: Registers | None
) -> np.ndarray:
    """Strings in Qiskit's order: the rightmost character is bit 0."""
    strings = [text.strip() if isinstance(text, str) else text for text in strings]
    pattern = _HEX if isinstance(strings[0], str) and _HEX.fullmatch(strings[0]) else _BINARY
    for shot, text in enumerate(strings):
        if not isinstance(text, str) or not pattern.fullmatch(text):
            raise ValueError(
                f"entry {shot} of the result, {shown(text)}, is not a "
                f"{'hexadecimal number' if pattern is _HEX else 'string of 0 and 1'}"
            )
    total = max(max(bits, default=-1) for _, bits in registers) + 1 if registers else rounds
    hint = "; if the circuit has other classical registers, pass it as circuit="
    if pattern is _HEX:
        numbers = [int(text, 16) for text in strings]
        if (width := max(numbers).bit_length()) > total:
            _check_width(width, rounds, hint)
    else:
        shape = [len(group) for group in strings[0].removeprefix("0b").replace("_", "").split()]
        digits = [re.sub("^0b|[ _]", "", text) for text in strings]
        width = sum(shape)
        if (odd := next((k for k, d in enumerate(digits) if len(d) != width), None)) is not None:
            raise ValueError(
                f"entry {odd} of the result has {len(digits[odd])} bits and entry 0 has {width}; "
                f"the protocol has {rounds} rounds"
            )
        if width != total:
            registers = None
        if registers is None and len(shape) > 1 and width != rounds:
            if shape.count(rounds) > 1:
                raise ValueError(f"several registers have {rounds} bits{hint}")
            registers = _consecutive([(f"#{k}", size) for k, size in enumerate(shape[::-1])])
        elif registers is None:
            _check_width(width, rounds, hint)
        numbers, total = [int(text, 2) for text in digits], width
    joined = b"".join(number.to_bytes(packed_width(total), "little") for number in numbers)
    packed = np.frombuffer(joined, np.uint8).reshape(len(numbers), -1)
    places = list(_pick_register(registers, rounds, register) if registers else range(rounds))
    if places == list(range(total)):
        return packed
    bits = np.unpackbits(packed, axis=1, bitorder="little")[:, places]
    return np.packbits(bits, axis=1, bitorder="little")
