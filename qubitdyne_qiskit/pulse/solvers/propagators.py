"""Propagators of a pulse: by Magnus steps, from QuTiP, or from qiskit-dynamics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib import metadata
from itertools import pairwise

import numpy as np

from ...model.checks import check_choice
from ..controls.hamiltonians import Hamiltonian, propagate, pulse_unitary

SOLVERS = ("magnus", "qutip", "dynamics")
DEFAULT_SOLVER = "magnus"
_TOLERANCE = 1e-10
_FEWEST_STEPS = 16
_FEWEST_INTERVALS = 8


def check_solver(solver: str) -> str:
    """The solver's name, if it can be used."""
    solver = check_choice("solver", solver, SOLVERS)
    if solver == "dynamics":
        try:
            import qiskit_dynamics  # noqa: F401
        except ImportError:
            raise ImportError(
                'solver "dynamics" needs qiskit-dynamics: in a clone of qubitdyne-qiskit, run '
                "pip install '.[dynamics]'. Its last release works only up to Qiskit 1.3, so that "
                f"puts Qiskit 1.3.0 in place of your {metadata.version('qiskit')}; use a separate "
                'environment, or use solver="qutip", which gives the same result on every Qiskit'
            ) from None
    return solver


@dataclass(frozen=True, eq=False)
class Propagators:
    """U(t) at the nodes of a quadrature over the pulse, from its start to its end.

    Attributes:
        times: The nodes.
        weights: Those of the quadrature, in seconds.
        in_blocks: U at the nodes, shape (size, size, blocks, nodes).
    """

    times: np.ndarray
    weights: np.ndarray
    in_blocks: np.ndarray


@lru_cache(maxsize=64)
def final_unitary(hamiltonian: Hamiltonian, solver: str) -> np.ndarray:
    """The propagator of a whole pulse, shape (states, states)."""
    if solver != "magnus":  # a run of an ODE solver is too dear to repeat for its nodes
        return hamiltonian.finished(propagators(hamiltonian, solver).in_blocks[..., -1])
    return pulse_unitary(hamiltonian)


@lru_cache(maxsize=32)
def propagators(hamiltonian: Hamiltonian, solver: str) -> Propagators:
    """U(t) at nodes close enough to follow the fastest phase that a jump operator can pick up."""
    steps = hamiltonian.steps
    spread = np.ptp(hamiltonian.device.energies(hamiltonian.cutoff)[:3])
    wanted = _FEWEST_INTERVALS + spread * hamiltonian.duration / 2
    intervals = 2 * min(int(wanted / 2), steps // 2)
    edges = np.round(np.linspace(0, steps, intervals + 1)).astype(int)
    times = hamiltonian.duration * edges / steps
    if solver == "magnus":
        in_blocks = propagate(hamiltonian, steps, edges)
    else:
        in_blocks = _integrate(hamiltonian, edges / steps, solver)
    return Propagators(times, _simpson_weights(times), in_blocks)


def _simpson_weights(times: np.ndarray) -> np.ndarray:
    """Simpson's rule on pairs of intervals that need not be equal."""
    first, second = np.diff(times).reshape(-1, 2).T
    both = first + second
    weights = np.zeros(len(times))
    weights[:-1:2] += both / 6 * (2 - second / first)
    weights[1::2] += both**3 / (6 * first * second)
    weights[2::2] += both / 6 * (2 - first / second)
    return np.maximum(weights, 0)  # an end's is 0 but for rounding, if the intervals are as 1 to 2


def _integrate(hamiltonian: Hamiltonian, fractions: np.ndarray, solver: str) -> np.ndarray:
    """Solve Schrödinger's equation, with the pulse's length as the unit of time.

    Blocks never mix, so one column can start in a state of every block at once.
    """
    blocks = hamiltonian.blocks
    states = len(blocks.energies)
    start = np.eye(states + 1, dtype=complex)[:states, blocks.members].sum(axis=1)

    @lru_cache(maxsize=1)
    def strengths(fraction: float) -> np.ndarray:
        time = np.array([np.clip(fraction, 0, 1) * hamiltonian.duration])
        return hamiltonian.duration * hamiltonian.strengths(time)[:, 0]

    def strength(term: int, fraction: float) -> float:
        return float(strengths(float(fraction))[term])

    # The solver stops at every sample, since the drive has a corner there.
    pieces = hamiltonian.drives[0].waveform.pieces
    stops = np.unique(np.round(np.append(fractions, np.linspace(0, 1, pieces + 1)), 13))
    solve = _with_qutip if solver == "qutip" else _with_dynamics
    functions = [partial(strength, term) for term in range(len(blocks.operators))]
    static = np.diag(hamiltonian.duration * blocks.energies) + 0j
    columns = solve(static, blocks.operators, functions, start, stops)
    at_nodes = columns[np.searchsorted(stops, fractions - 1e-12)]
    padded = np.pad(at_nodes, ((0, 0), (0, 1), (0, 0)))
    return padded[:, blocks.members].transpose(2, 3, 1, 0)


def _with_qutip(
    static: np.ndarray,
    operators: np.ndarray,
    functions: Sequence[Callable[[float], float]],
    start: np.ndarray,
    stops: np.ndarray,
) -> np.ndarray:
    import qutip
    from scipy import sparse

    def on_every_column(matrix: np.ndarray) -> qutip.Qobj:
        return qutip.Qobj(sparse.kron(matrix, sparse.eye(start.shape[1]), "csr"))

    def of_time(function: Callable[[float], float]) -> Callable[[float], float]:
        return lambda t: function(t)

    driven = zip(map(on_every_column, operators), map(of_time, functions), strict=True)
    hamiltonian = qutip.QobjEvo([on_every_column(static), *map(list, driven)])
    options = {
        "method": "vern9",
        "atol": _TOLERANCE,
        "rtol": _TOLERANCE,
        "max_step": 1 / _FEWEST_STEPS,
        "nsteps": 10**6,
        "interpolate": False,
        "normalize_output": False,
    }
    result = qutip.sesolve(hamiltonian, qutip.Qobj(start.ravel()), stops, options=options)
    return np.array([ket.full().reshape(start.shape) for ket in result.states])


def _with_dynamics(
    static: np.ndarray,
    operators: np.ndarray,
    functions: Sequence[Callable[[float], float]],
    start: np.ndarray,
    stops: np.ndarray,
) -> np.ndarray:
    from qiskit_dynamics import Signal, Solver

    solver = Solver(static_hamiltonian=static, hamiltonian_operators=operators)
    signals = [Signal(function) for function in functions]
    columns = [start]
    for span in pairwise(stops):
        result = solver.solve(
            t_span=list(span),
            y0=columns[-1],
            signals=signals,
            method="DOP853",
            atol=_TOLERANCE,
            rtol=_TOLERANCE,
            max_step=1 / _FEWEST_STEPS,
        )
        columns.append(np.array(result.y[-1]))
    return np.array(columns)
