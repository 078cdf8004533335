"""Entangled cavities on the trajectory backend, beside a hand-written Aer circuit."""

import subprocess
import sys

import numpy as np
import qutip
from _peers import best_time
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit_aer import AerSimulator

import qubitdyne_qiskit as qd

CAVITIES, LEVELS, ROUNDS, ANGLE = 4, 4, 12, 0.5
SHOTS, AER_SHOTS = 500_000, 2000
BOSON_SAMPLER = """
import resource, sys, time
import numpy as np
from scipy.stats import unitary_group
import qubitdyne_qiskit as qd
start = time.perf_counter()
state = qd.interfere([qd.fock(k % 2) for k in range(6)], unitary_group.rvs(6, random_state=1))
joint = qd.Joint([qd.Heterodyne(qd.Coupling(np.linspace(0.45, 1.0, 14)))] * 6)
noise = qd.Noise(cavity_t1=500e-6, readout_error=0.005)
qd.run(joint, state, 1_000_000, noise=noise, seed=1, progress=False).values
unit = 1 if sys.platform == "darwin" else 1024
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
"""

KET = qutip.rand_ket([LEVELS] * CAVITIES, seed=1)


def hand_written_aer() -> np.ndarray:
    """One unitary a round, and one ancilla for all the cavities, which is Aer's fastest."""
    exchange = qutip.create(2) & qutip.destroy(LEVELS)
    gate = UnitaryGate((-1j * ANGLE * (exchange + exchange.dag())).expm().full())
    ancilla = 2 * CAVITIES
    circuit = QuantumCircuit(ancilla + 1, CAVITIES * ROUNDS)
    circuit.initialize(KET.full().ravel(), range(ancilla))
    for cavity in range(CAVITIES):
        for k in range(ROUNDS):
            circuit.append(gate, [2 * cavity, 2 * cavity + 1, ancilla])
            circuit.r(-np.pi / 2, 0, ancilla)
            circuit.measure(ancilla, cavity * ROUNDS + k)
            circuit.reset(ancilla)
    simulator = AerSimulator(method="statevector", fusion_enable=False)
    memory = simulator.run(circuit, shots=AER_SHOTS, memory=True).result().get_memory()
    bits = np.frombuffer("".join(memory).encode(), np.uint8).reshape(AER_SHOTS, -1)[:, ::-1] - 48
    weights = ANGLE / np.sqrt(2) * np.cos(ANGLE) ** np.arange(ROUNDS)
    return (1.0 - 2 * bits).reshape(AER_SHOTS, CAVITIES, ROUNDS) @ weights


def ours() -> np.ndarray:
    joint = qd.Joint([qd.Homodyne(qd.Coupling.constant(ANGLE, ROUNDS))] * CAVITIES)
    return qd.run(joint, KET, SHOTS, cutoff=LEVELS, seed=1, progress=False).values


if __name__ == "__main__":
    ours()
    aer = kernel = float("inf")
    for _ in range(3):  # in turn, so that a busy moment does not favour one side
        aer = min(aer, best_time(hand_written_aer, 1) / AER_SHOTS)
        kernel = min(kernel, best_time(ours, 1) / SHOTS)
    print(
        f"{CAVITIES} cavities of {LEVELS} levels, {ROUNDS} rounds each: {kernel * 1e6:.2f} µs a "
        f"shot, {aer / kernel:.0f} times Aer's {aer * 1e3:.2f} ms"
    )
    seconds, peak = map(
        float, subprocess.check_output([sys.executable, "-c", BOSON_SAMPLER]).split()
    )
    print(f"a million shots of three photons in six cavities: {seconds:.1f} s, {peak / 1e9:.2f} GB")
