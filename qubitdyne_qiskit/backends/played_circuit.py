"""Reading a circuit back into a preparation and the rounds that a device can play."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.quantum_info import Operator

from ..circuits.gates import PartialSwapGate, SidebandGate, TrotterSwapGate
from ..circuits.layout import Layout, Placed, find_layout, placed
from ..circuits.preparation import PrepareCavity, prepared_state, register_factor
from ..circuits.round_gates import interaction_of
from ..model.interactions import Round
from ..model.operators import qubit_rotation
from ..model.states import State
from ..pulse.devices import NO_PULSES_FOR_KICKS

_SWAP_GATES = (PartialSwapGate, SidebandGate, TrotterSwapGate)
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class PlayedCircuit:
    """A circuit as a device sees it. Round k writes the classical bit `bits[k]`."""

    state: State
    cutoff: int
    rounds: list[Round]
    bits: list[int]


def read_rounds(circuit: QuantumCircuit) -> PlayedCircuit:
    layout = find_layout(circuit)
    steps = [step for step in placed(circuit) if step[0].name not in ("barrier", "global_phase")]
    starts = [k for k, step in enumerate(steps) if type(step[0]) in _SWAP_GATES]
    if not starts and any(step[0].name == "conditional_displacement" for step in steps):
        raise ValueError(NO_PULSES_FOR_KICKS)
    if not starts:
        _refuse("a circuit with no PartialSwapGate, SidebandGate or TrotterSwapGate")
    rounds = [
        _read_round(steps[start:end], layout.ancilla, last=end == len(steps))
        for start, end in zip(starts, [*starts[1:], len(steps)], strict=True)
    ]
    state = _read_preparation(steps[: starts[0]], layout)
    return PlayedCircuit(state, layout.cutoff, [r for r, _ in rounds], [bit for _, bit in rounds])


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"the pulse backend cannot run {what}. It plays a preparation of the cavity, then rounds "
        "of an interaction, a basis rotation, measure and reset; use TrajectoryBackend for others"
    )


def _read_preparation(steps: list[Placed], layout: Layout) -> State:
    alone = len(steps) == 1 and isinstance(steps[0][0], PrepareCavity)
    if alone and steps[0][1] in (layout.cavity, layout.qubits):
        return State(register_factor(steps[0][0].state, steps[0][0].cutoff), "circuit")
    preparation = QuantumCircuit(len(layout.cavity))
    for operation, qubits, clbits in steps:
        if operation.name == "reset" and qubits == (layout.ancilla,):
            continue
        if clbits or operation.name == "delay" or not set(qubits) <= set(layout.cavity):
            _refuse(f"'{operation.name}' on qubits {list(qubits)} before the first round")
        preparation.append(operation, [layout.cavity.index(qubit) for qubit in qubits])
    state = prepared_state(preparation)
    if state.populations[layout.cutoff :].sum() > 1e-4:
        _refuse(f"a preparation that fills levels beyond the gates' cutoff, {layout.cutoff}")
    return state


def _read_round(steps: list[Placed], ancilla: int, *, last: bool) -> tuple[Round, int]:
    gate, names = steps[0][0], [operation.name for operation, _, _ in steps]
    if "measure" not in names:
        _refuse(f"'{gate.name}' with no measurement after it")
    measured = names.index("measure")
    for k, (operation, qubits, _) in enumerate(steps[1:], 1):
        expected = isinstance(operation, Gate) if k < measured else operation.name == "reset"
        if qubits != (ancilla,) or not (expected or k == measured):
            _refuse(f"'{operation.name}' on qubits {list(qubits)} within a round")
    if measured == len(steps) - 1 and not last:
        _refuse("a round with no reset")
    theta = _quadrature([operation for operation, _, _ in steps[1:measured]])
    interaction = interaction_of(gate)
    assert interaction is not None
    setting = Round(interaction, theta)
    return setting, steps[measured][2][0]


def _quadrature(gates: list[Any]) -> float | None:
    """What the measurement reads after these gates, however a transpiler has written them."""
    if len(gates) == 1 and gates[0].name == "r" and gates[0].params[0] == -np.pi / 2:
        return float(gates[0].params[1])
    rotation = np.eye(2)
    for gate in gates:
        rotation = Operator(gate).data @ rotation
    observable = _observable(rotation)
    if observable[0, 0].real > 1 - _TOLERANCE:
        return None
    if abs(observable[0, 0]) > _TOLERANCE:
        _refuse("a measurement basis that is neither the qubit's energy nor on its equator")
    reference = _observable(qubit_rotation(-np.pi / 2, 0.0))
    return round(float(np.angle(observable[1, 0] / reference[1, 0])), 12)


def _observable(rotation: np.ndarray) -> np.ndarray:
    return rotation.conj().T @ np.diag([1, -1]) @ rotation
