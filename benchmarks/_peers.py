"""What a user would write without this package, and a stopwatch."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, kraus_error

CUTOFF, ROUNDS, ANGLE = 16, 200, 0.05 * np.pi
LOSS, READOUT_ERROR = 1 / 500, 0.005


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _cat() -> Any:
    return (qutip.coherent(CUTOFF, 2) + qutip.coherent(CUTOFF, -2)).unit()


def _unitary(trotter: bool) -> Any:
    if not trotter:
        exchange = qutip.create(2) & qutip.destroy(CUTOFF)
        return (-1j * ANGLE * (exchange + exchange.dag())).expm()
    half = (-1j * ANGLE / 8**0.5 * (qutip.sigmax() & qutip.position(CUTOFF))).expm()
    return half * (-1j * ANGLE / 2**0.5 * (qutip.sigmay() & qutip.momentum(CUTOFF))).expm() * half


def _loss_operators() -> list[np.ndarray]:
    lost, a = 1 - np.exp(-LOSS), qutip.destroy(CUTOFF).full()
    kept = np.diag((1 - lost) ** (np.arange(CUTOFF) / 2))
    return [
        np.sqrt(lost**k / math.factorial(k)) * kept @ np.linalg.matrix_power(a, k) for k in range(7)
    ]


def _weights() -> np.ndarray:
    return ANGLE / np.sqrt(2) * np.exp(-(ANGLE**2) * np.arange(ROUNDS) / 2)


def hand_written_aer(shots: int, noisy: bool = False, trotter: bool = False) -> np.ndarray:
    """J_hom from one native unitary a round, with Aer's fastest settings for it."""
    gate = UnitaryGate(_unitary(trotter).full())
    idle = UnitaryGate(np.eye(CUTOFF), label="idle")
    circuit = QuantumCircuit(5, ROUNDS)
    circuit.initialize(_cat().full().ravel(), range(4))
    for k in range(ROUNDS):
        circuit.append(gate, range(5))
        if noisy:
            circuit.append(idle, range(4))
        circuit.r(-np.pi / 2, 0, 4)
        circuit.measure(4, k)
        circuit.reset(4)
    model = NoiseModel()
    if noisy:
        model.add_all_qubit_quantum_error(kraus_error(_loss_operators()), "idle")
        right, wrong = 1 - READOUT_ERROR, READOUT_ERROR
        model.add_all_qubit_readout_error(ReadoutError([[right, wrong], [wrong, right]]))
    simulator = AerSimulator(method="statevector", fusion_enable=False, noise_model=model)
    memory = simulator.run(circuit, shots=shots, memory=True).result().get_memory()
    bits = np.frombuffer("".join(memory).encode(), np.uint8).reshape(shots, -1)[:, ::-1] - 48
    return (1.0 - 2 * bits) @ _weights()


def qutip_loop(shots: int, noisy: bool = False, trotter: bool = False) -> np.ndarray:
    """J_hom from a loop over shots and rounds with QuTiP's objects, on one core."""
    rng = np.random.default_rng(0)
    rotation = (0.25j * np.pi * qutip.sigmax()).expm().full()
    blocks = (np.kron(rotation, np.eye(CUTOFF)) @ _unitary(trotter).full())[:, :CUTOFF]
    outcomes = [qutip.Qobj(block) for block in np.split(blocks, 2)]
    losses, cat = [qutip.Qobj(k) for k in _loss_operators()], _cat()

    def jump(operators: list[Any], state: Any) -> tuple[int, Any]:
        draw = rng.random()
        for index, operator in enumerate(operators):
            new = operator * state
            draw -= (norm := new.norm()) ** 2
            if draw < 0 or index == len(operators) - 1:
                break
        return index, new / norm

    bits = np.zeros((shots, ROUNDS))
    for shot in range(shots):
        state = cat
        for k in range(ROUNDS):
            bit, state = jump(outcomes, state)
            if noisy:
                _, state = jump(losses, state)
                bit ^= rng.random() < READOUT_ERROR
            bits[shot, k] = bit
    return (1 - 2 * bits) @ _weights()
