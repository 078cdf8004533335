"""Reading a circuit as whole rounds, for the models that do not act gate by gate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

import numpy as np
from qiskit.circuit import Clbit, Gate, IfElseOp, QuantumCircuit

from ...circuits.gates.adaptive_phase import MAX_TREE_ROUNDS
from ...circuits.gates.cavity_gates import (
    GATES,
    IN_ROUND,
    CavityGate,
    DisplacementGate,
    interaction_of,
)
from ...circuits.gates.preparation import PrepareCavity, register_factor
from ...circuits.layout import (
    CavityLayout,
    Placed,
    all_operations,
    find_layout,
    is_flip_if,
    placed,
    qubit_matrix,
    tested_bit,
)
from ...circuits.preparing_circuits import prepared_state
from ...model.checks import as_list
from ...model.interactions import EQUATOR, Round, are_aimed
from ...model.noise import SIDEBAND_FIELDS, has_sideband_faults
from ...model.operators import cavity_qubits, qubit_rotation
from ...model.round_models import Noise
from ...model.states import State
from ...protocols.histories import Actions, HistoryTree, most_listed
from ..engine.execution import Executable, KernelProgram, ListedRecords
from ..engine.program import instrument_program
from .circuit_noise import as_displaced

SWAP_GATES = {name: GATES[name] for name in ("partial_swap", "sideband", "trotter_swap")}
_RESETS = {"reset": "unconditional", "if_else": "feedback"}
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class PlayedCircuit:
    """A circuit as a device sees it.

    Attributes:
        choices: For each round its setting after every history, or one setting for them all.
        bits: The classical bit that each round writes, of `clbits`.
    """

    state: State
    cutoff: int
    choices: list[list[Round]]
    bits: list[int]
    clbits: int

    @property
    def rounds(self) -> list[Round]:
        """The settings if every bit is 0."""
        return [settings[0] for settings in self.choices]

    @property
    def nodes(self) -> list[Round]:
        """All the settings."""
        return [setting for settings in self.choices for setting in settings]

    @property
    def is_tree(self) -> bool:
        return any(len(settings) > 1 for settings in self.choices)

    @property
    def is_worth_listing(self) -> bool:
        """Whether hardly two of its rounds are alike, so that trajectories would share no work."""
        is_short = len(self.choices) <= min(MAX_TREE_ROUNDS, most_listed(self.cutoff))
        return self.is_tree or (is_short and are_aimed(self.rounds))

    def check_fixed(self, purpose: str) -> None:
        if self.is_tree:
            raise ValueError(
                f"we cannot {purpose} where the rounds depend on the bits; leave that out, or "
                "give a Noise with no sideband faults, such as a device's nearest_noise"
            )

    def listed(self, actions: Actions, trajectories: Callable[[], Executable]) -> ListedRecords:
        """Its shots, drawn from the exact probabilities of all records."""

        def settings_after(histories: np.ndarray) -> list[Round]:
            settings = self.choices[histories.shape[1]]
            return settings * (len(histories) // len(settings))

        def probabilities() -> np.ndarray:
            tree = HistoryTree(settings_after, len(self.choices), actions, self.cutoff)
            return tree.probabilities(self.state.density_matrix(self.cutoff))

        return ListedRecords(probabilities, self.bits, self.clbits, trajectories)


def read_rounds(circuit: QuantumCircuit, noise: Noise | None = None) -> PlayedCircuit:
    """The preparation and the rounds, or an error that names what a device cannot play.

    `noise` is for the displacements in the preparation.
    """
    layout = find_layout(circuit)
    steps = _acting(placed(circuit))
    starts = _starts(steps)
    if not starts and any(step[0].name == "conditional_displacement" for step in steps):
        from ...pulse.controls.rounds import NO_PULSES_FOR_KICKS  # slow to import

        raise ValueError(NO_PULSES_FOR_KICKS)
    if not starts:
        _refuse("a circuit with no PartialSwapGate, SidebandGate or TrotterSwapGate")
    choices: list[list[Round]] = []
    bits: list[int] = []
    for start, end in pairwise([*starts, len(steps)]):
        own = steps[start:end]
        names = [operation.name for operation, _, _ in own]
        if "measure" not in names:
            _refuse(f"'{names[0]}' with no measurement after it")
        measured = names.index("measure")
        usual_reset = choices[-1][0].reset if choices else "unconditional"
        last = usual_reset if end == len(steps) else None
        reset = _read_reset(own[measured:], layout.ancilla, circuit.clbits, last)
        branches = _branches(own[:measured], circuit, bits)
        choices.append([_read_gates(gates, layout, reset) for gates in branches])
        bits.append(own[measured][2][0])
    preparation = [(as_displaced(op, noise or Noise()), q, c) for op, q, c in steps[: starts[0]]]
    state = _read_preparation(preparation, layout)
    return PlayedCircuit(state, layout.cutoff, choices, bits, circuit.num_clbits)


def _acting(steps: Iterable[Placed]) -> list[Placed]:
    return [step for step in steps if step[0].name not in ("barrier", "global_phase")]


def _starts(steps: list[Placed]) -> list[int]:
    """Where each round begins: at its first operation on the cavity, which may be in a branch."""
    starts: list[int] = []
    has_begun = False  # and is yet to swap
    for k, (operation, _, _) in enumerate(steps):
        swaps = type(operation) in SWAP_GATES.values()
        if isinstance(operation, DisplacementGate):
            begins = bool(starts) or operation.label == IN_ROUND
        else:
            begins = swaps or (isinstance(operation, IfElseOp) and _is_on_cavity(operation))
        if begins and not has_begun:
            starts.append(k)
        has_begun = (has_begun or begins) and not swaps and operation.name != "measure"
    return starts


def _is_on_cavity(condition: IfElseOp) -> bool:
    inside = all_operations(step for block in condition.blocks for step in placed(block))
    return any(isinstance(operation, CavityGate) for operation, _, _ in inside)


def _branches(steps: list[Placed], circuit: QuantumCircuit, bits: list[int]) -> list[list[Placed]]:
    """The gates after each history of the rounds that wrote `bits`; or one list for them all."""
    if not any(isinstance(operation, IfElseOp) for operation, _, _ in steps):
        return [steps]
    if len(bits) >= MAX_TREE_ROUNDS:
        _refuse(f"more than {MAX_TREE_ROUNDS} rounds that depend on earlier bits")
    round_of = {bit: done for done, bit in enumerate(bits)}
    gates: list[list[Placed]] = [[] for _ in range(2 ** len(bits))]

    def follow(block: list[Placed], places: Mapping[Clbit, int], histories: np.ndarray) -> None:
        for operation, qubits, clbits in block:
            if not isinstance(operation, IfElseOp):
                for history in histories:
                    gates[history].append((operation, qubits, clbits))
                continue
            tested = tested_bit(operation.condition)
            if tested is None or places[tested[0]] not in round_of:
                _refuse("a condition on anything but the bit of one earlier round")
            holds = (histories >> round_of[places[tested[0]]] & 1) == tested[1]
            for arm, taken in zip(operation.blocks, (holds, ~holds), strict=False):
                inner = dict(zip(arm.clbits, clbits, strict=True))
                follow(_acting(placed(arm, qubits, clbits)), inner, histories[taken])

    follow(steps, {bit: k for k, bit in enumerate(circuit.clbits)}, np.arange(len(gates)))
    return gates


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"the pulse backend cannot run {what}. It plays a preparation of the cavity, then rounds "
        "of any displacement, an interaction, a basis rotation, measure and reset; use "
        "TrajectoryBackend for others"
    )


def _read_preparation(steps: list[Placed], layout: CavityLayout) -> State:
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


def _read_reset(steps: list[Placed], ancilla: int, bits: list[Clbit], usual: str | None) -> str:
    """From the measurement on. Only the last round has a `usual` reset, and may leave it out."""
    measurement, *afterwards = steps
    for k, (operation, qubits, _) in enumerate(steps):
        if qubits != (ancilla,) or (k and operation.name not in _RESETS):
            _refuse(f"'{operation.name}' on qubits {list(qubits)} within a round")
    names = [operation.name for operation, _, _ in afterwards]
    bit = bits[measurement[2][0]]
    if "if_else" in names and (len(names) > 1 or not is_flip_if(afterwards[0][0], bit)):
        _refuse("a condition other than one X on the ancilla after this round's 1")
    if (reset := _RESETS[names[-1]] if names else usual) is None:
        _refuse("a round with no reset")
    return reset


def _read_gates(steps: list[Placed], layout: CavityLayout, reset: str) -> Round:
    """The setting, from all that is played before the measurement."""
    beta = 0j
    if steps and isinstance(steps[0][0], DisplacementGate) and steps[0][1] == layout.cavity:
        beta = steps[0][0].alpha
        steps = steps[1:]
    if not steps or type(steps[0][0]) not in SWAP_GATES.values():
        _refuse("a round that is not one swap, after one displacement at most")
    for operation, qubits, _ in steps[1:]:
        if qubits != (layout.ancilla,) or not isinstance(operation, Gate):
            _refuse(f"'{operation.name}' on qubits {list(qubits)} within a round")
    interaction = interaction_of(steps[0][0])
    assert interaction is not None
    tilt, theta = _axis([operation for operation, _, _ in steps[1:]])
    return Round(interaction, theta, reset=reset, tilt=tilt, displacement=beta)


def _axis(gates: list[Gate]) -> tuple[float, float | None]:
    """The tilt and the θ that are read after these gates, however a transpiler has written them."""
    if len(gates) == 1 and gates[0].name == "r" and abs(gates[0].params[0]) <= 2 * np.pi:
        tilt, theta = -float(gates[0].params[0]), float(gates[0].params[1])
        return (EQUATOR, theta + np.pi) if tilt == -EQUATOR else (tilt, theta)
    observable = _observable(qubit_matrix(gates))
    height = observable[0, 0].real
    if height > 1 - _TOLERANCE:
        return EQUATOR, None
    reference = _observable(qubit_rotation(-np.pi / 2, 0.0))
    theta = round(float(np.angle(observable[1, 0] / reference[1, 0])), 12)
    return float(np.arccos(max(height, -1))) if abs(height) > _TOLERANCE else EQUATOR, theta


def _observable(rotation: np.ndarray) -> np.ndarray:
    return rotation.conj().T @ np.diag([1, -1]) @ rotation


def needs_whole_rounds(circuit: QuantumCircuit, noise: Noise | Sequence[Noise]) -> bool:
    """Whether it has a sideband, and the noise has faults of one."""
    return any(map(has_sideband_faults, as_list(noise))) and "sideband" in circuit.count_ops()


def lower_by_rounds(circuit: QuantumCircuit, noise: Noise | Sequence[Noise]) -> Executable:
    """From the noise's instruments."""
    try:
        [own] = as_list(noise)
        played = read_rounds(circuit, own)
    except ValueError as error:
        raise ValueError(
            f"{', '.join(SIDEBAND_FIELDS)} can be simulated only for one cavity, in the circuit of "
            "a protocol; set them to 0"
        ) from error

    def trajectories() -> Executable:
        played.check_fixed("keep each shot's photon numbers or state under a sideband's faults")
        instruments = own.instruments(played.rounds, played.cutoff)
        spelled_out = {each: each.spelled_out() for each in set(instruments)}
        factor = register_factor(played.state, played.cutoff)
        in_turn = [spelled_out[each] for each in instruments]
        program = instrument_program(factor, in_turn, played.bits, played.clbits)
        return KernelProgram(program, 2 ** cavity_qubits(played.cutoff))

    return played.listed(own.actions, trajectories) if played.is_worth_listing else trajectories()


def listed_tree(
    circuit: QuantumCircuit, noise: Noise | Sequence[Noise], trajectories: Callable[[], Executable]
) -> Executable | None:
    """A decision tree of tilted or displaced rounds, by listing; `None` for any other circuit.

    The kernel takes each block of shots through every branch that one of them needs.
    """
    if circuit.num_clbits > MAX_TREE_ROUNDS or "if_else" not in circuit.count_ops():
        return None
    try:
        [own] = as_list(noise)
        played = read_rounds(circuit, own)
    except ValueError:
        return None
    is_aimed = played.is_tree and are_aimed(played.nodes)
    fits = len(played.choices) <= most_listed(played.cutoff)
    return played.listed(own.actions, trajectories) if is_aimed and fits else None
