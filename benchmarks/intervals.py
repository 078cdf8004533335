"""How often the bootstrap intervals hold the true value. An argument sets the number of seeds."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import qubitdyne_qiskit as qd
from qubitdyne_qiskit._support.progress import progress_bar
from qubitdyne_qiskit.analysis import quantities

CUTOFF, LEVELS, RESAMPLES = 9, (0.68, 0.95), 100
ALPHA = 1.1 * np.exp(0.4j)
EVEN, ODD = (qd.cat(ALPHA, phase).density_matrix(CUTOFF) for phase in (0, np.pi))
STATES = {"purity 0.68": 0.8 * EVEN + 0.2 * ODD, "purity 0.98": 0.99 * EVEN + 0.01 * ODD}
NAMES = ("fidelity", "purity", "mean_photons", "parity", "wigner_negativity")
PROTOCOLS = [
    qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200), k * np.pi / 10) for k in range(10)
]


def covered(rho: np.ndarray, seed: int) -> list[list[bool]]:
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    with threadpool_limits(1):
        fit = qd.reconstruct(qd.run(PROTOCOLS, rho, 10_000, seed=seed), cutoff=CUTOFF)
        rows = []
        for name in NAMES:
            truth = getattr(quantities, name)(*((rho, EVEN) if name == "fidelity" else (rho,)))
            intervals = [
                fit.interval(name, level, state=EVEN, resamples=RESAMPLES, seed=seed)
                for level in LEVELS
            ]
            rows.append([low <= truth <= high for low, high in intervals])
    return rows


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    print(
        f"{seeds} seeds; 68 % ± {47 / seeds**0.5:.0f} and 95 % ± {22 / seeds**0.5:.0f} are expected"
    )
    print(f"{'':12}" + "".join(f"{name:>19}" for name in NAMES))
    for title, state in STATES.items():
        hits = []
        with ProcessPoolExecutor() as pool, progress_bar(title, seeds) as advance:
            for each in pool.map(partial(covered, state), range(seeds)):
                hits.append(each)
                advance(1)
        print(
            f"{title:12}" + "".join(f"{a:13.0%}{b:6.0%}" for a, b in np.mean(hits, axis=0)),
            flush=True,
        )
