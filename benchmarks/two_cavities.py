"""How often states are found entangled, and how well a shared photon is reconstructed.

An argument sets the number of trials. Each trial has shots of its own.
"""

import sys
import time
import warnings

import numpy as np
import qutip

import qubitdyne_qiskit as qd

TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
SHOTS = 2500
NOISE = qd.Noise(cavity_t1=200e-6, readout_error=(0.01, 0.03), detuning=2e3, kerr=-500)
COUPLING = qd.Coupling.constant(0.35, 30)
ANGLES = np.radians([(0, 0), (0, 90), (90, 0), (90, 90), (45, 45)])
SETTINGS = {
    "heterodyne": [qd.Joint([qd.Heterodyne(COUPLING)] * 2)],
    "homodyne": [qd.Joint([qd.Homodyne(COUPLING, a), qd.Homodyne(COUPLING, b)]) for a, b in ANGLES],
}


def states() -> dict[str, qd.JointState]:
    squeezed = [qutip.squeeze(30, z) * qutip.basis(30, 0) for z in (0.25j, 0.2)]
    kets = [qutip.tensor(*(qutip.coherent(8, s * a) for a in (0.5, 0.4j))) for s in (1, -1)]
    return {
        "vacuum": qd.product([qd.fock(0)] * 2),
        "coherent product": qd.product([qd.coherent(0.5j), qd.coherent(-0.4)]),
        "squeezed product": qd.product(squeezed),
        "correlated mixture": qd.as_joint_state((kets[0].proj() + kets[1].proj()) / 2),
        "two-mode squeezed": qd.two_mode_squeezed(0.3, phase=2),
    }


def entanglement() -> None:
    print(f"Found entangled at 95 % and at 99 %, in {TRIALS} trials of {SHOTS} shots")
    for seed, (name, state) in enumerate(states().items()):
        for kind, settings in SETTINGS.items():
            shots = TRIALS * SHOTS // len(settings)
            records = qd.run(settings, state, shots, noise=NOISE, seed=seed)
            tests = [qd.entanglement([each[k::TRIALS] for each in records]) for k in range(TRIALS)]
            p_values = np.array([each.p_value if each.is_physical else 1 for each in tests])
            shares = (f"{np.mean(p_values < level):7.1%}" for level in (0.05, 0.01))
            print(f"{name:20}{kind:12}", *shares, flush=True)


def tomography() -> None:
    print("Fidelity to (|0,1> + i|1,0>)/sqrt(2) from 100,000 shots: least, median; CPU seconds")
    pair = qd.as_joint_state(np.array([0, 1, 1j, 0]) / np.sqrt(2), [2, 2])
    coupling = qd.Coupling(np.arcsin(np.arange(14, 0, -1) ** -0.5))
    noise = qd.Noise(cavity_t1=500e-6, readout_error=0.005)
    six = qd.Homodyne(coupling).at_angles(6)
    kinds = {
        "heterodyne": [qd.Joint([qd.Heterodyne(coupling)] * 2)],
        "homodyne": [qd.Joint([a, b]) for a in six for b in six],
    }
    for kind, settings in kinds.items():
        shots = 100_000 // len(settings)
        runs = [qd.run(settings, pair, shots, noise=noise, seed=seed) for seed in range(10)]
        for cutoff in (3, 6):
            start = time.process_time()
            found = [qd.reconstruct(records, cutoff=cutoff).fidelity(pair) for records in runs]
            each = (time.process_time() - start) / len(runs)
            print(f"{kind:12}cutoff {cutoff} {min(found):8.4f}{np.median(found):8.4f}{each:6.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    tomography()
    entanglement()
