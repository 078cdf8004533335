"""The fidelity that each way of measuring and fitting reaches, as a mean over ten seeds."""

import warnings

import numpy as np

import qubitdyne_qiskit as qd

PAPER = qd.Coupling.constant(0.05 * np.pi, 200)
EQUAL_SHARES = qd.Coupling(np.arcsin(np.arange(20, 0, -1) ** -0.5))
HETERODYNE = qd.Heterodyne(qd.Coupling.constant(0.05 * np.pi, 300))


def scan(coupling: qd.Coupling) -> list[qd.Homodyne]:
    return [qd.Homodyne(coupling, k * np.pi / 10) for k in range(10)]


CASES = {
    "10,000 shots, exact detector": (scan(PAPER), 10_000, None, {}),
    "1000 shots, exact detector": (scan(PAPER), 1000, None, {}),
    "1000 shots, ideal detector": (scan(PAPER), 1000, None, {"detector": "ideal"}),
    "the same, `rank=1`": (scan(PAPER), 1000, None, {"detector": "ideal", "rank": 1}),
    "heterodyne, 300 rounds, 10,000 shots": (HETERODYNE, 10_000, None, {}),
    "the same, with `rank=1`": (HETERODYNE, 10_000, None, {"rank": 1}),
    "20 rounds, loss 1/500, 50,000 shots": (
        scan(EQUAL_SHARES),
        50_000,
        qd.Noise(cavity_t1=500e-6),
        {},
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    print("| | Fock 2 | cat, α = 2 | coherent, α = 2 |\n|---|---|---|---|")
    for title, (protocols, shots, noise, options) in CASES.items():
        means = []
        for state in (qd.fock(2), qd.cat(2), qd.coherent(2)):
            runs = (
                qd.run(protocols, state, shots, noise=noise, seed=seed, progress=False)
                for seed in range(10)
            )
            means.append(
                np.mean([qd.reconstruct(r, cutoff=16, **options).fidelity(state) for r in runs])
            )
        print(f"| {title} | {' | '.join(f'{mean:.3f}' for mean in means)} |", flush=True)
