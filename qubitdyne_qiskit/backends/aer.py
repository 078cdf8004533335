"""Our noise as an Aer noise model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

from qiskit.circuit import ControlFlowOp, Instruction, QuantumCircuit
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, pauli_error

from ..circuits.gates import INTERACTION_NAMES, interaction_name
from ..circuits.layout import Layout, all_operations, find_layout, placed, wait_seconds
from ..circuits.native import to_native_unitaries
from ..model.channels import cavity_channels, qubit_channel
from ..model.checks import shown, warn
from ..model.noise import Noise, as_noise, flip_probabilities, readout_matrix
from ..model.operators import pad_channel

# Before each run Aer diagonalises every error of a noise model as a superoperator.
_QUICK_CUTOFF, _LARGEST_CUTOFF = 16, 32


def aer_noise_model(noise: Noise, circuit: QuantumCircuit) -> NoiseModel:
    """`noise` as an Aer `NoiseModel`, for `circuit` and others with the same qubits and cutoff.

    A whole round's decoherence follows each interaction, found by its label ("partial_swap",
    "trotter_swap", "conditional_displacement", "ecd" or "sideband"), and each unlabelled unitary
    on the cavity's qubits and the ancilla. Readout and reset errors sit on the ancilla. Delays add
    their own decoherence once the circuit has been through `compile_circuit`.

    Aer is slow to load such a model above cutoff 16, and it is refused above 32. `run` has no such
    limit, since it writes the same channels into the circuit.
    """
    noise = as_noise(noise)
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {shown(circuit)}")
    layout = find_layout(circuit)
    model = ancilla_errors(noise, layout.ancilla)
    durations: dict[tuple[str, ...], float | None] = {INTERACTION_NAMES: None}
    if any(operation.name == "delay" for operation, _, _ in all_operations(placed(circuit))):
        for operation, _, _ in all_operations(placed(to_native_unitaries(circuit))):
            if (seconds := wait_seconds(operation)) is not None:
                durations[(operation.label,)] = seconds
    for labels, seconds in durations.items():
        if (channels := _decoherence(noise, layout, seconds)).data:
            _check_size(layout.cutoff)
            error = QuantumError(channels)
            model.add_all_qubit_quantum_error(error, list(labels))
            if seconds is None:  # Qiskit 2's transpiler drops the labels of what it synthesises
                model.add_quantum_error(error, "unitary", layout.qubits)
    return model


def ancilla_errors(noise: Noise, ancilla: int) -> NoiseModel:
    """The part of the noise model that is not decoherence."""
    model = NoiseModel()
    model.add_basis_gates(["unitary", "r"])
    if any(flip_probabilities(noise.readout_error)):
        model.add_readout_error(ReadoutError(readout_matrix(noise.readout_error)), [ancilla])
    if noise.reset_error:
        flip = pauli_error([("X", noise.reset_error), ("I", 1 - noise.reset_error)])
        model.add_quantum_error(flip, "reset", [ancilla])
    return model


def with_decoherence(compiled: QuantumCircuit, noise: Noise, layout: Layout) -> QuantumCircuit:
    """A circuit compiled for Aer, with the decoherence written in where the model would put it."""

    @cache
    def channels(seconds: float | None) -> list[Any]:
        return list(placed(_decoherence(noise, layout, seconds)))

    def rewrite(block: QuantumCircuit) -> QuantumCircuit:
        noisy = block.copy_empty_like()
        for operation, qubits, clbits in placed(block):
            if isinstance(operation, ControlFlowOp):
                operation = operation.replace_blocks(map(rewrite, operation.blocks))
            noisy.append(operation, qubits, clbits, copy=False)
            if (seconds := wait_seconds(operation)) is not None or interaction_name(operation):
                for channel, places, _ in channels(seconds):
                    noisy.append(channel, [qubits[place] for place in places], copy=False)
        return noisy

    return rewrite(compiled) if channels(None) else compiled


def kraus_instruction(operators: Sequence[Any]) -> Instruction:
    return Instruction("kraus", len(operators[0]).bit_length() - 1, 0, list(operators))


def _decoherence(noise: Noise, layout: Layout, seconds: float | None) -> QuantumCircuit:
    """The channels of a wait, or for `None` those of a round."""
    channels = QuantumCircuit(len(layout.qubits))
    *cavity, ancilla = channels.qubits
    cavity_time = noise.round_time if seconds is None else seconds
    for kraus in cavity_channels(noise, layout.cutoff, cavity_time):
        channels.append(kraus_instruction(list(pad_channel(kraus, layout.cutoff))), cavity)
    on_qubit = qubit_channel(noise, noise._qubit_exposure if seconds is None else seconds)
    if len(on_qubit) > 1:
        channels.append(kraus_instruction(list(on_qubit)), [ancilla])
    return channels


def _check_size(cutoff: int) -> None:
    advice = 'run(..., backend="aer", noise=noise) simulates the same noise without that cost'
    if cutoff > _LARGEST_CUTOFF:
        raise ValueError(
            f"cutoff {cutoff} is above {_LARGEST_CUTOFF}, where Aer needs hours to load a noise "
            f"model with decoherence; {advice}"
        )
    if cutoff > _QUICK_CUTOFF:
        warn(
            f"at cutoff {cutoff} Aer needs about a minute to load this model in each run; {advice}"
        )
