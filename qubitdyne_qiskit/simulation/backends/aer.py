"""Our noise on Aer: as a noise model, or written into a circuit of one cavity or several."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from qiskit.circuit import ControlFlowOp, Instruction, QuantumCircuit, QuantumRegister
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, pauli_error

from ..._support.messages import advising
from ...circuits.compiling.compilation import compile_circuit
from ...circuits.compiling.simulators import to_native_unitaries
from ...circuits.gates.cavity_gates import INTERACTION_NAMES, interaction_name
from ...circuits.layout import (
    all_operations,
    assembled,
    find_layout,
    has_several_cavities,
    placed,
    split_cavities,
    wait_seconds,
)
from ...model.checks import shown, warn
from ...model.noise import flip_probabilities, has_sideband_faults, readout_matrix
from ...model.round_models import Noise, NoiseLike, as_noise
from ...protocols.joint import JointNoiseLike
from ..engine.fusion import Channel
from .circuit_noise import CircuitNoise, as_played, changes_gates, kraus_instruction
from .lowering import parts_with_noise

# Before each run Aer diagonalises every error of a noise model as a superoperator.
_QUICK_CUTOFF, _LARGEST_CUTOFF = 16, 32


def aer_noise_model(noise: NoiseLike, circuit: QuantumCircuit) -> NoiseModel:
    """`noise` as an Aer `NoiseModel`, for `circuit` and others with the same qubits and cutoff.

    A whole round's decoherence follows each interaction, found by its label ("partial_swap",
    "trotter_swap", "conditional_displacement", "ecd" or "sideband"), and each unlabelled unitary
    on the cavity's qubits and the ancilla. Readout and reset errors sit on the ancilla. Delays add
    their own decoherence once the circuit has been through `compile_circuit`.

    Aer is slow to load such a model above cutoff 16, and it is refused above 32. `run` has no such
    limit, since it writes the same channels into the circuit. Errors of calibration, a warm qubit
    and turns that depend on the bit are beyond a `NoiseModel`, and are refused here; `run` has
    those too. Leakage and `readout_error_per_photon` need the trajectory backend.
    Leave the simulator's `shot_branching_enable` off: it gives many shots the same readout errors.

    Returns:
        A `qiskit_aer.noise.NoiseModel`.

    Example:
        >>> circuit = qd.build_circuit(qd.Homodyne(qd.Coupling.constant(0.3, 5)), qd.fock(1))
        >>> model = qd.aer_noise_model(qd.Noise(cavity_t1=500e-6), circuit)
        >>> "partial_swap" in model.noise_instructions
        True
    """
    noise = as_noise(noise)
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {shown(circuit)}")
    if has_several_cavities(circuit):
        raise ValueError(
            'a NoiseModel is made for one cavity; for several, run(..., backend="aer", '
            "noise=noise) writes the noise into the circuit"
        )
    layout = find_layout(circuit)
    sites = CircuitNoise(noise, layout)
    _check_expressible(sites, circuit)
    model = ancilla_errors(noise, layout.ancilla)
    durations: dict[tuple[str, ...], float | None] = {INTERACTION_NAMES: None}
    if any(operation.name == "delay" for operation, _, _ in all_operations(placed(circuit))):
        for operation, _, _ in all_operations(placed(to_native_unitaries(circuit))):
            if (seconds := wait_seconds(operation)) is not None:
                durations[(operation.label,)] = seconds
    for labels, seconds in durations.items():
        if (channels := _decoherence(sites, seconds)).data:
            _check_size(layout.cutoff)
            error = QuantumError(channels)
            model.add_all_qubit_quantum_error(error, list(labels))
            if seconds is None:  # Qiskit 2's transpiler drops the labels of what it synthesises
                model.add_quantum_error(error, "unitary", layout.qubits)
                _warn_of_unbound_interactions(circuit)
    return model


def _warn_of_unbound_interactions(circuit: QuantumCircuit) -> None:
    operations = (operation for operation, _, _ in all_operations(placed(circuit)))
    if circuit.parameters and any(interaction_name(o) and o.is_parameterized() for o in operations):
        warn(
            "the circuit's interactions have unbound parameters; assign them before transpiling, "
            "or they become plain gates and this model's decoherence does not act"
        )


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


def noisy_circuit(
    circuit: QuantumCircuit, sites: CircuitNoise, simulator: BackendV2
) -> QuantumCircuit:
    """One cavity's circuit, compiled, with all the noise that `ancilla_errors` lacks written in."""
    layout = sites.layout
    _check_within_aer(sites.noise)
    compiled = compile_circuit(as_played(circuit, sites.noise, layout), simulator)
    instruction = cache(lambda channel: kraus_instruction(list(channel.kraus)))

    def add(circuit: QuantumCircuit, channel: Channel, places: Sequence[int]) -> None:
        circuit.append(instruction(channel), _acted_on(channel, places), copy=False)

    def rewrite(block: QuantumCircuit, *, outermost: bool = False) -> QuantumCircuit:
        noisy = block.copy_empty_like()
        before = None
        for now in placed(block):
            operation, qubits, clbits = now
            if isinstance(operation, ControlFlowOp):
                operation = operation.replace_blocks(map(rewrite, operation.blocks))
            noisy.append(operation, qubits, clbits, copy=False)
            if (seconds := wait_seconds(operation)) is not None or interaction_name(operation):
                for channel in sites.decoherence(seconds):
                    add(noisy, channel, qubits)
            elif outermost and operation.name == "measure" and qubits == (layout.ancilla,):
                if turn := sites.after_measurement:
                    add(noisy, turn, layout.qubits)
                if frame := sites.after_recorded_one:
                    with noisy.if_test((noisy.clbits[clbits[0]], 1)):
                        add(noisy, frame, layout.qubits)
            elif sites.reset_flip and sites.is_feedback_reset(before, now, block.clbits):
                add(noisy, sites.reset_flip, qubits)
            before = now
        return noisy

    return rewrite(compiled, outermost=True)


def _acted_on(channel: Channel, places: Sequence[int]) -> Sequence[int]:
    """Among the cavity's qubits and then the ancilla."""
    return {"cavity": places[:-1], "ancilla": places[-1:], "joint": places}[channel.target]


def misreading(readout_error: float | tuple[float, float]) -> Instruction:
    """The channel √P(bit | level) |bit⟩⟨level|, on a qubit that is read next."""
    kets = np.eye(2, dtype=complex)
    chances = np.ndenumerate(readout_matrix(readout_error))
    return kraus_instruction(
        [np.sqrt(p) * np.outer(kets[bit], kets[level]) for (level, bit), p in chances if p]
    )


def _decoherence(sites: CircuitNoise, seconds: float | None) -> QuantumCircuit:
    """The channels of a wait, or for `None` those of a round."""
    circuit = QuantumCircuit(len(sites.layout.qubits))
    for channel in sites.decoherence(seconds):
        places = _acted_on(channel, range(circuit.num_qubits))
        circuit.append(kraus_instruction(list(channel.kraus)), places)
    return circuit


def _check_within_aer(noise: Noise) -> None:
    beyond = {
        "leakage, since its ancilla is a qubit with no level f": noise.leakage,
        "a sideband's faults, since its ancilla has no level f": has_sideband_faults(noise),
        "readout_error_per_photon, since its readout errors cannot depend on the cavity": (
            noise.readout_error_per_photon
        ),
    }
    for what, present in beyond.items():
        if present:
            raise ValueError(
                advising(
                    f"Aer cannot simulate {what}; ",
                    python='use backend="trajectory", or TrajectoryBackend(noise) for a circuit',
                    command="use --backend trajectory",
                )
            )


def _check_expressible(sites: CircuitNoise, circuit: QuantumCircuit) -> None:
    """A `NoiseModel` sees no gate's parameters and no recorded bit."""
    _check_within_aer(sites.noise)
    steps = list(placed(circuit))
    feeds_back = any(sites.is_feedback_reset(*pair, circuit.clbits) for pair in pairwise(steps))
    beyond = {
        "coupling_error, phase_offset or rotation_error": changes_gates(
            sites.noise.replace(displacement_error=0.0, trotter_asymmetry=0.0)
        ),
        "trotter_asymmetry": sites.noise.trotter_asymmetry,
        "displacement_error": sites.noise.displacement_error
        and any(operation.name == "displacement" for operation, _, _ in all_operations(steps)),
        "initial_excitation": sites.noise.initial_excitation,
        "excited_rotation": sites.noise.excited_rotation,
        "feed_forward": sites.after_recorded_one,
        "excited_time or reset_error under a feedback reset": feeds_back
        and (sites.after_measurement or sites.reset_flip),
    }
    for name, present in beyond.items():
        if present:
            raise ValueError(
                f'an Aer NoiseModel cannot hold {name}; run(..., backend="aer", noise=noise) '
                "writes it into the circuit, and TrajectoryBackend(noise) runs any circuit with it"
            )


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


def noisy_joint_circuit(
    circuit: QuantumCircuit, noise: JointNoiseLike, simulator: BackendV2
) -> QuantumCircuit:
    """For a noiseless simulator, with one more qubit if any bit can be misread.

    A `NoiseModel` gives a qubit one readout error, and a shared ancilla needs one for each cavity.
    """
    preparation, parts = split_cavities(circuit)
    noisy = compile_circuit(assembled(circuit, preparation), simulator)
    alone = list(parts_with_noise(circuit, parts, noise))
    meter = QuantumRegister(1, "meter")
    if any(any(flip_probabilities(own.readout_error)) for _, own in alone):
        noisy.add_register(meter)
    for k in sorted(range(len(parts)), key=lambda k: len(parts[k].waits_for)):
        rounds, own = alone[k]
        sites = CircuitNoise(own, find_layout(rounds))
        steps = _with_ancilla_errors(noisy_circuit(rounds, sites, simulator), sites)
        qubits = [*parts[k].qubits, *meter][: steps.num_qubits]
        noisy.compose(steps, qubits, parts[k].clbits, inplace=True, copy=False)
    return noisy


def _with_ancilla_errors(steps: QuantumCircuit, sites: CircuitNoise) -> QuantumCircuit:
    """The ancilla's level is copied to a meter, which errs and is read in its place."""
    noisy = steps.copy_empty_like()
    ancilla = steps.qubits[sites.layout.ancilla]
    meter = QuantumRegister(1, "meter")
    if misreads := any(flip_probabilities(sites.noise.readout_error)):
        noisy.add_register(meter)

    misread = misreading(sites.noise.readout_error)
    for position, step in enumerate(steps.data, 1):
        if step.name == "measure" and misreads:
            noisy.cx(step.qubits[0], meter)
            noisy.append(misread, meter, copy=False)
            noisy.measure(meter, step.clbits)
            noisy.reset(meter)
        else:
            noisy.append(step, copy=False)
        hands_on = position == len(steps.data)  # the last reset has no error
        if step.name == "reset" and step.qubits == (ancilla,) and sites.reset_flip and not hands_on:
            noisy.append(kraus_instruction(list(sites.reset_flip.kraus)), [ancilla], copy=False)
    return noisy
