"""The fit's speed, beside the RρR iteration and CVXPY on the same bins."""

import time

import cvxpy
import numpy as np
from _peers import best_time

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.recursion import to_matrix, to_vector
from qubitdyne_qiskit.analysis.tomography.objectives import Objective
from qubitdyne_qiskit.analysis.tomography.solver import solve

CUTOFF, TOLERANCE, PATIENCE = 16, 0.01, 30
PROTOCOLS = [
    qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200), k * np.pi / 10) for k in range(10)
]


def cost(objective: Objective, rho: np.ndarray) -> float:
    return objective.derivatives(objective.effects @ to_vector(rho))[0]


def r_rho_r(objective: Objective, goal: float) -> float:
    """Seconds to reach the goal, which it is spared having to certify, or `PATIENCE`."""
    start, rho = time.perf_counter(), np.eye(CUTOFF, dtype=complex) / CUTOFF
    while True:
        probabilities = objective.effects @ to_vector(rho)
        if (
            -objective.counts @ np.log(probabilities) <= goal
            or time.perf_counter() > start + PATIENCE
        ):
            return time.perf_counter() - start
        r = to_matrix(objective.counts / probabilities @ objective.effects)
        rho = r @ rho @ r
        rho = (rho + rho.conj().T) / (2 * rho.trace().real)  # rounding errors would grow


def with_cvxpy(objective: Objective) -> np.ndarray:
    rho = cvxpy.Variable((CUTOFF, CUTOFF), hermitian=True)
    probabilities = objective.effects @ cvxpy.vec(cvxpy.real(rho) + cvxpy.imag(rho), order="C")
    likelihood = objective.counts / objective.counts.sum() @ cvxpy.log(probabilities)
    cvxpy.Problem(cvxpy.Maximize(likelihood), [rho >> 0, cvxpy.trace(rho) == 1]).solve(
        cvxpy.CLARABEL
    )
    return rho.value


def compare(state: qd.State) -> None:
    records, more = (qd.run(PROTOCOLS, state, shots, seed=1) for shots in (10_000, 100_000))
    whole, tenfold = (
        best_time(lambda r=r: qd.reconstruct(r, cutoff=CUTOFF)) for r in (records, more)
    )
    fit = qd.reconstruct(records, cutoff=CUTOFF)
    objective = fit._objective
    ours = best_time(lambda: solve(objective, TOLERANCE, 200))
    iterated = min(r_rho_r(objective, cost(objective, fit.rho)) for _ in range(2))
    convex = best_time(lambda: with_cvxpy(objective), 1)
    print(
        f"{state.label:14}{whole:10.2f}{ours:10.3f}{iterated / ours:10.1f}{convex / ours:10.1f}"
        f"{tenfold / whole:12.1f}",
        flush=True,
    )


if __name__ == "__main__":
    print("10 angles of 10,000 shots. The fit includes the POVM; the peers are times our solver.")
    print(f"{'':14}{'fit, s':>10}{'solver, s':>10}{'RρR':>10}{'CVXPY':>10}{'10× shots':>12}")
    for each in (qd.fock(2), qd.cat(2), qd.coherent(2)):
        compare(each)
