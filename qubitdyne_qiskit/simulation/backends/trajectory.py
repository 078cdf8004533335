"""The fast backend, and the same as a Qiskit sampler, which keeps its bits packed."""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit.circuit import IfElseOp, Instruction, QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2
from qiskit.primitives.containers import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import JobStatus
from qiskit.transpiler import Target

from ..._support.memory import require_memory
from ..._support.progress import Advance, progress_bar
from ...circuits.gates.adaptive_phase import AdaptivePhase
from ...circuits.gates.cavity_gates import GATES, MatrixGate
from ...circuits.gates.preparation import BeamSplitterGate
from ...model.checks import check_seed, check_shots
from ...model.round_models import as_noise
from ...protocols.joint import JointNoiseLike, joint_noises
from ..engine.execution import Executable
from .kernel_backend import KernelBackend, simulator_target
from .lowering import lower
from .whole_rounds import listed_tree, lower_by_rounds, needs_whole_rounds


class TrajectoryBackend(KernelBackend):
    """Samples circuits of cavities and their ancillas as quantum trajectories.

    It runs our gates, state preparation, any unitary or Kraus channel on the cavity, one-qubit
    gates on the ancilla, measure, reset, delay, barrier, and `if_test` on single bits. Several
    cavities may be entangled by any gates before their rounds begin, and not afterwards.

    Args:
        noise: Each interaction gate brings one round's decoherence, and a delay its own. A list
            has one for each cavity.
        **options: Defaults for `run`.

    Example:
        >>> circuit = qd.build_circuit(qd.PhotonCounting(qd.Coupling([np.pi / 2])), qd.fock(1))
        >>> backend = qd.TrajectoryBackend(qd.Noise(readout_error=(0, 0.25)), seed_simulator=1)
        >>> round(backend.run(circuit, shots=40_000).result().get_counts()["0"] / 40_000, 2)
        0.25
    """

    def __init__(self, noise: JointNoiseLike = None, **options: Any) -> None:
        several = noise if isinstance(noise, list | tuple) else None
        self.noise = as_noise(noise) if several is None else joint_noises(several, len(several))
        super().__init__("trajectory", self.noise, options)

    @cached_property
    def target(self) -> Target:
        """The operations that it runs."""
        own = {
            **GATES,
            "interaction": MatrixGate,
            "beam_splitter": BeamSplitterGate,
            "adaptive_phase": AdaptivePhase,
            "kraus": Instruction,
            "quantum_channel": Instruction,
            "if_else": IfElseOp,
        }
        return simulator_target("One cavity and one ancilla", own, delays=True)

    def _lower(self, circuit: QuantumCircuit) -> Executable:
        if needs_whole_rounds(circuit, self.noise):
            return lower_by_rounds(circuit, self.noise)
        trajectories = partial(lower, circuit, self.noise)
        return listed_tree(circuit, self.noise, trajectories) or trajectories()


class _FinishedSamplerJob(BasePrimitiveJob):
    def __init__(self, result: PrimitiveResult) -> None:
        super().__init__(str(uuid.uuid4()))
        self._result = result

    def result(self) -> PrimitiveResult:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def done(self) -> bool:
        return True

    def in_final_state(self) -> bool:
        return True

    def running(self) -> bool:
        return False

    def cancelled(self) -> bool:
        return False

    def cancel(self) -> bool:
        return False


class TrajectorySampler(BaseSamplerV2):
    """`TrajectoryBackend` behind the V2 sampler interface.

    Args:
        noise: As for `TrajectoryBackend`.
        default_shots: For a call and a pub that give none.
        seed: The same seed gives the same bits on every call.
        **options: `threads`, `progress`, `photon_numbers` and `final_states`, as for
            `TrajectoryBackend.run`. The last two put their arrays in each pub's metadata.

    Example:
        >>> circuit = qd.build_circuit(qd.PhotonCounting(qd.Coupling([np.pi / 2])), qd.fock(1))
        >>> qd.TrajectorySampler().run([circuit], shots=10).result()[0].data.record.get_counts()
        {'1': 10}
    """

    def __init__(
        self,
        noise: JointNoiseLike = None,
        *,
        default_shots: int = 1024,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        self.backend = TrajectoryBackend(noise, **options)
        self.default_shots = check_shots(default_shots)
        self.seed = None if seed is None else check_seed(seed)

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> BasePrimitiveJob:
        """Sample each pub: a circuit, or (circuit, parameter values, shots).

        Returns:
            A finished job, whose `result()` has a `BitArray` for each register of each pub.

        Example:
            >>> circuit = qd.build_circuit(qd.Homodyne(qd.Coupling([0.3, 0.4])), qd.fock(1))
            >>> qd.TrajectorySampler().run([circuit], shots=10).result()[0].data.record.num_bits
            2
        """
        shots = self.default_shots if shots is None else check_shots(shots)
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        total = sum(check_shots(pub.shots) * pub.size for pub in coerced)
        require_memory(
            sum(pub.shots * pub.size * (pub.circuit.num_clbits / 4 + 2) for pub in coerced),
            f"a job of {total:,} shots",
            "take fewer shots at a time",
        )
        seed = check_seed(self.seed)
        streams = np.random.SeedSequence(seed).spawn(len(coerced))
        with progress_bar("Sampling", total, self.backend.options.progress) as advance:
            results = [
                self._run_pub(pub, stream, advance)
                for pub, stream in zip(coerced, streams, strict=True)
            ]
        metadata = {"version": 2, "backend": self.backend.name, "seed": seed}
        return _FinishedSamplerJob(PrimitiveResult(results, metadata))

    def _run_pub(
        self, pub: SamplerPub, seed: np.random.SeedSequence, advance: Advance
    ) -> SamplerPubResult:
        circuit = pub.circuit
        bound = pub.parameter_values.bind_all(circuit).ravel()
        samples = [
            self.backend.sample(one, pub.shots, stream, advance)
            for one, stream in zip(bound, seed.spawn(len(bound)), strict=True)
        ]

        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            joined = arrays[0] if len(arrays) == 1 else np.stack(arrays)
            return joined.reshape(*pub.shape, *arrays[0].shape)

        bits = BitArray(stacked([sample.packed for sample in samples]), circuit.num_clbits)
        registers = {
            register.name: bits
            if list(register) == list(circuit.clbits)
            else bits.slice_bits([circuit.find_bit(bit).index for bit in register])
            for register in circuit.cregs
        }
        extras = {name: stacked([s.extras[name] for s in samples]) for name in samples[0].extras}
        metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata, **extras}
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata)
