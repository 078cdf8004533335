"""The gate that mixes two binary-encoded cavities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.quantum_info import Operator

from ..model.checks import check_cutoff
from ..model.operators import cavity_qubits
from ..protocols.joint import joint_cutoffs
from . import synthesis
from .amplitudes import Real, check_angle

WIDEST_SPLITTER = 10
"""The most qubits that one may act on."""


class BeamSplitterGate(Gate):
    """exp(θ(exp(iϕ) b†a − exp(−iϕ) a†b)), which takes a† to a† cos θ + b† exp(iϕ) sin θ.

    The qubits are a's, least significant first, and then b's. It is exact while the two cavities
    together hold fewer photons than the smaller cutoff.

    Args:
        angle: θ, a number or a Qiskit `Parameter`; π/4 splits evenly.
        cutoffs: Fock levels of a and of b; or one number for both.
        phase: ϕ.
        label: Shown in drawings.

    Example:
        >>> matrix = qd.BeamSplitterGate(np.pi / 6, cutoffs=2).to_matrix()
        >>> matrix[:, 1].real.round(3)  # a photon in a
        array([0.   , 0.866, 0.5  , 0.   ])
    """

    def __init__(
        self,
        angle: Real,
        cutoffs: int | Sequence[int],
        phase: Real = 0.0,
        *,
        label: str | None = None,
    ) -> None:
        first, second = map(check_cutoff, joint_cutoffs(cutoffs, 2))
        self.cutoffs = first, second
        width = cavity_qubits(first) + cavity_qubits(second)
        if width > WIDEST_SPLITTER:
            raise ValueError(
                f"a beam splitter may act on {WIDEST_SPLITTER} qubits, and cutoffs {self.cutoffs} "
                f"have {width}; use smaller ones, or give the state as interfere(...)"
            )
        parameters = [check_angle("angle", angle), check_angle("phase", phase)]
        super().__init__("beam_splitter", width, parameters, label=label)

    def _steps(self) -> QuantumCircuit:
        angle, phase = self.params
        return synthesis.beam_splitter_circuit(angle, phase, self.cutoffs)

    def _define(self) -> None:
        self.definition = self._steps()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self.is_parameterized():
            raise TypeError("beam_splitter has unbound parameters; assign them first")
        return np.asarray(Operator(self._steps()).data, dtype)

    def inverse(self, annotated: bool = False) -> BeamSplitterGate:
        """Undo the gate.

        Returns:
            The gate of angle −θ.

        Example:
            >>> qd.BeamSplitterGate(0.1, 2, phase=0.5).inverse().params
            [-0.1, 0.5]
        """
        return BeamSplitterGate(-self.params[0], self.cutoffs, self.params[1])
