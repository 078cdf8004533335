"""The backend that plays calibrated pulses on a device's Hamiltonian."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from qiskit.circuit import IfElseOp, QuantumCircuit
from qiskit.providers import JobV1
from qiskit.transpiler import Target

from ...circuits.gates.cavity_gates import DisplacementGate
from ...circuits.gates.preparation import register_factor
from ...model.checks import warn
from ...model.instruments import Branch, Instrument
from ...model.operators import cavity_qubits
from ...pulse.device import Device, check_device
from ...pulse.solvers.kraus import compress
from ...pulse.solvers.propagators import DEFAULT_SOLVER, check_solver
from ...pulse.solvers.solved_rounds import RoundSolver, bytes_of, cached_by_size
from ...pulse.solvers.staged_rounds import round_actions
from ..engine.execution import Executable, KernelProgram
from ..engine.program import instrument_program
from .kernel_backend import KernelBackend, simulator_target
from .whole_rounds import SWAP_GATES, PlayedCircuit, read_rounds

_CACHED_BYTES = 2e8


class PulseBackend(KernelBackend):
    """Runs a protocol's circuit on a device's solved pulses, readout and reset.

    Each distinct round is solved once and cached. The cavity's preparation is ideal.

    Args:
        device: The machine.
        solver: What finds each pulse's propagator: "magnus", our own fixed steps; "qutip"; or
            "dynamics" for qiskit-dynamics. They agree, and the first is by far the fastest.
        **options: Defaults for `run`.

    Example:
        >>> backend = qd.PulseBackend(qd.Device.preset("flux"))
        >>> backend.name, backend.solver
        ('pulse_flux', 'magnus')
    """

    def __init__(self, device: Device, solver: str = DEFAULT_SOLVER, **options: Any) -> None:
        self.device = check_device(device)
        self.solver = check_solver(solver)
        super().__init__(f"pulse_{self.device.kind}", self.device, options)

    @cached_property
    def target(self) -> Target:
        """The gates that a circuit for it may hold."""
        own = {**SWAP_GATES, "displacement": DisplacementGate, "if_else": IfElseOp}
        return simulator_target(f"A {self.device.kind} device", own, delays=False)

    def aer_circuit(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """The circuit with its solved channels written in, to run on a noiseless `AerSimulator`.

        It keeps the classical registers and adds "level", where the transmon's true level is
        noted. A transmon takes two qubits: f is "ancilla" and "flag" both 1.

        Example:
            >>> circuit = qd.build_circuit(qd.Homodyne(qd.Coupling([0.3])), qd.fock(1))
            >>> on_aer = qd.PulseBackend(qd.Device.preset("flux")).aer_circuit(circuit)
            >>> [register.name for register in on_aer.cregs]
            ['record', 'level']
        """
        from .pulse_aer import channel_circuit

        played = read_rounds(circuit)
        played.check_fixed("write a device's channels for Aer")
        solver = self._round_solver(played)
        return channel_circuit(circuit, played.state, played.rounds, played.bits, solver)

    def record_metadata(self) -> dict[str, object]:
        return {"solver": self.solver}

    def _round_solver(self, played: PlayedCircuit) -> RoundSolver:
        return self.device.solver(played.nodes, played.cutoff, self.solver)

    def run(self, run_input: QuantumCircuit | Iterable[QuantumCircuit], **options: Any) -> JobV1:
        """As `TrajectoryBackend.run`. It warns if the device's pulses miss their gates.

        Example:
            >>> circuit = qd.build_circuit(qd.PhotonCounting(qd.Coupling([0.3])), qd.fock(0))
            >>> backend = qd.PulseBackend(qd.Device.preset("flux").without_decoherence())
            >>> backend.run(circuit, shots=10, seed_simulator=1).result().get_counts()
            {'0': 10}
        """
        circuits = list(run_input) if isinstance(run_input, Iterable) else [run_input]
        job = super().run(circuits, **options)
        played = map(read_rounds, circuits)
        doubts = [
            doubt for each in played for doubt in self.device.doubts(each.rounds, each.cutoff)
        ]
        for doubt in dict.fromkeys(doubts):
            warn(doubt)
        return job

    def _lower(self, circuit: QuantumCircuit) -> Executable:
        played = read_rounds(circuit)
        solver = self._round_solver(played)
        trajectories = partial(self._trajectories, played, solver)
        if not played.is_worth_listing:
            return trajectories()
        progress = self.options.progress
        return played.listed(lambda each, _: round_actions(solver, each, progress), trajectories)

    def _trajectories(self, played: PlayedCircuit, solver: RoundSolver) -> Executable:
        played.check_fixed("keep each shot's photon numbers or state at pulse level")
        factor = register_factor(played.state, played.cutoff)
        settings, turns = zip(*map(solver.unturned, played.rounds), strict=True)
        solved = solver.instruments(settings, self.options.progress)
        fewest = {each: _whatever_was_found(each) for each in set(solved)}
        instruments = [fewest[each] for each in solved]
        program = instrument_program(factor, instruments, played.bits, played.clbits, turns)
        return KernelProgram(program, 2 ** cavity_qubits(played.cutoff))


@cached_by_size(_CACHED_BYTES, bytes_of)
def _whatever_was_found(instrument: Instrument) -> Instrument:
    """The same maps from the fewest operators, the likeliest first, as the kernel likes them."""
    kraus = {
        Branch(start, bit, bit, left): fewest
        for (start, bit, left), operators in instrument.transitions.items()
        if len(fewest := compress(operators))
    }
    return replace(instrument, kraus=kraus)
