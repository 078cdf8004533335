"""Keeps an interaction whole when plain `qiskit.transpile` targets a simulator."""

from __future__ import annotations

from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin


class NativeInteraction(HighLevelSynthesisPlugin):
    """One labelled unitary where the target runs those, so a round's noise lands exactly once."""

    def run(
        self,
        high_level_object: Any,
        coupling_map: Any = None,
        target: Any = None,
        qubits: Any = None,
        **options: Any,
    ) -> QuantumCircuit | None:
        # Qiskit loads this module for every circuit it transpiles; ours are the few that need more.
        from .gates import native_circuit

        gate = high_level_object
        if target is None or gate.is_parameterized() or gate.definition is None:
            return None
        if gate.name in target.operation_names or "unitary" not in target.operation_names:
            return None
        return native_circuit(gate)
