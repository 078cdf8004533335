"""The backend that plays calibrated pulses on a device's Hamiltonian."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import Initialize, UnitaryGate, get_standard_gate_name_mapping
from qiskit.transpiler import Target

from ..circuits import gates
from ..circuits.layout import DT
from ..circuits.preparation import PrepareCavity, register_factor
from ..engine.instrument_programs import instrument_program
from ..engine.program import Program
from ..pulse.devices import Device, check_device
from ..pulse.solved_rounds import SolvedRound, solve_rounds
from ..pulse.solvers import check_solver
from .kernel_backend import KernelBackend
from .played_circuit import PlayedCircuit, read_rounds


class PulseBackend(KernelBackend):
    """Runs a protocol's circuit on a device's solved pulses, readout and reset.

    Each distinct round is solved once and remembered. The cavity's preparation is ideal.

    Args:
        device: The machine.
        solver: "qutip", or "dynamics" for qiskit-dynamics.
        **options: Defaults for `run`.
    """

    def __init__(self, device: Device, solver: str = "qutip", **options: Any) -> None:
        self.device, self.solver = check_device(device), check_solver(solver)
        super().__init__(f"pulse_{self.device.kind}", self.device, options)

    @cached_property
    def target(self) -> Target:
        target = Target(description=f"A {self.device.kind} device", num_qubits=None, dt=DT)
        for name, operation in get_standard_gate_name_mapping().items():
            if operation.num_qubits and name != "delay":
                target.add_instruction(operation, name=name)
        for name, kind in {
            "partial_swap": gates.PartialSwapGate,
            "sideband": gates.SidebandGate,
            "trotter_swap": gates.TrotterSwapGate,
            "prepare_cavity": PrepareCavity,
            "initialize": Initialize,
            "unitary": UnitaryGate,
        }.items():
            target.add_instruction(kind, name=name)
        return target

    def aer_circuit(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """The circuit with its solved channels written in, to run on a noiseless `AerSimulator`.

        It keeps the classical registers and adds "level", where the transmon's true level is
        noted. A three-level transmon takes two qubits: f is "ancilla" and "flag" both 1.
        """
        from .pulse_aer import channel_circuit

        played = read_rounds(circuit)
        return channel_circuit(circuit, played, self._solve(played))

    def _solve(self, played: PlayedCircuit) -> list[SolvedRound]:
        return solve_rounds(
            self.device, played.rounds, played.cutoff, self.solver, self.options.progress
        )

    def _lower(self, circuit: QuantumCircuit) -> Program:
        played = read_rounds(circuit)
        factor = register_factor(played.state, played.cutoff)
        instruments = [solved.instrument for solved in self._solve(played)]
        return instrument_program(factor, instruments, played.bits, circuit.num_clbits)
