"""Propagators of a pulse, from QuTiP or from qiskit-dynamics."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from importlib import metadata
from typing import Any

import numpy as np

from ..model.checks import check_choice
from .hamiltonians import Envelope, Hamiltonian, Pulse

SOLVERS = ("qutip", "dynamics")
_TOLERANCE = 1e-10
_FEWEST_STEPS = 16


@dataclass(frozen=True, eq=False)
class Propagators:
    """U(t) at the nodes of a quadrature over the pulse, and at its end."""

    times: np.ndarray
    weights: np.ndarray
    during: np.ndarray
    final: np.ndarray


def check_solver(solver: str) -> str:
    solver = check_choice("solver", solver, SOLVERS)
    if solver == "dynamics":
        try:
            import qiskit_dynamics  # noqa: F401
        except ImportError:
            raise ImportError(
                'solver "dynamics" needs qiskit-dynamics: in a clone of qubitdyne-qiskit, run '
                "pip install '.[dynamics]'. Its last release works only up to Qiskit 1.3, so that "
                f"puts Qiskit 1.3.0 in place of your {metadata.version('qiskit')}; use a separate "
                'environment, or the solver "qutip", which gives the same result on every Qiskit'
            ) from None
    return solver


@lru_cache(maxsize=24)
def propagators(pulse: Pulse, cutoff: int, solver: str) -> Propagators:
    hamiltonian = pulse.hamiltonian(cutoff)
    # Enough Gauss nodes to follow the fastest phase that a jump operator can pick up.
    nodes, weights = np.polynomial.legendre.leggauss(
        12 + int(np.ptp(hamiltonian.energies) * pulse.duration / 2)
    )
    fractions = np.concatenate([[0], (nodes + 1) / 2, [1]])
    solve = _with_qutip if solver == "qutip" else _with_dynamics
    unitaries = solve(hamiltonian, pulse.duration, fractions)
    return Propagators(
        pulse.duration * fractions[1:-1],
        pulse.duration * weights / 2,
        unitaries[1:-1],
        unitaries[-1],
    )


def _scaled(envelope: Envelope, duration: float) -> Envelope:
    """The envelope with the pulse's length as the unit of time. Each value is asked for twice."""
    remembered = lru_cache(maxsize=1)(lambda t: complex(duration * envelope(t * duration)))
    return lambda t: remembered(float(t))


def _with_adjoint(operator: Any, envelope: Envelope) -> list[Any]:
    return [[operator, envelope], [operator.dag(), lambda t: envelope(t).conjugate()]]


def _with_qutip(hamiltonian: Hamiltonian, duration: float, fractions: np.ndarray) -> np.ndarray:
    import qutip

    parts: list[Any] = [qutip.qdiags(duration * hamiltonian.energies.ravel(), 0)]
    for matrix, envelope in hamiltonian.terms:
        operator = qutip.Qobj(matrix).to("csr")
        parts += _with_adjoint(operator, _scaled(envelope, duration))
    options = {
        "method": "vern9",
        "atol": _TOLERANCE,
        "rtol": _TOLERANCE,
        "max_step": 1 / _FEWEST_STEPS,
        "nsteps": 10**6,
        "normalize_output": False,
    }
    identity = qutip.qeye(hamiltonian.energies.size, dtype="dense")
    result = qutip.sesolve(qutip.QobjEvo(parts), identity, fractions, options=options)
    return np.array([unitary.full() for unitary in result.states])


def _with_dynamics(hamiltonian: Hamiltonian, duration: float, fractions: np.ndarray) -> np.ndarray:
    from qiskit_dynamics import Signal, Solver

    operators, signals = [], []
    for matrix, envelope in hamiltonian.terms:
        # A Signal is a real part, and a phase of -π/2 makes it the imaginary one.
        operators += [matrix + matrix.conj().T, 1j * (matrix - matrix.conj().T)]
        scaled = _scaled(envelope, duration)
        signals += [Signal(scaled), Signal(scaled, phase=-np.pi / 2)]
    solver = Solver(
        static_hamiltonian=np.diag(duration * hamiltonian.energies.ravel()).astype(complex),
        hamiltonian_operators=operators,
    )
    result = solver.solve(
        t_span=[0, 1],
        y0=np.eye(hamiltonian.energies.size, dtype=complex),
        signals=signals,
        t_eval=fractions,
        method="DOP853",
        atol=_TOLERANCE,
        rtol=_TOLERANCE,
        max_step=1 / _FEWEST_STEPS,
    )
    return np.array(result.y)
