"""Getting a circuit's shots from each kind of backend."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray
from qiskit.providers import BackendV2

from .._support.progress import Advance
from ..backends.circuit_noise import miscalibrated
from ..backends.pulse_backend import PulseBackend
from ..backends.sampler import TrajectorySampler
from ..backends.trajectory import TrajectoryBackend
from ..circuits.compilation import compile_circuit, configured, is_aer, noisy_instructions
from ..circuits.layout import all_operations, find_layout, placed
from ..circuits.native import to_native_unitaries
from ..model.checks import check_choice, shown, warn
from ..model.round_models import Noise, NoiseEstimate, RoundModel, check_noise
from ..protocols.interface import Protocol
from ..pulse.devices import Device
from ..records.record import Record

BACKEND_NAMES = ("trajectory", "aer")
# Aer reports no progress, so it gets batches of about a second's work.
_AER_ROUNDS_PER_BATCH = 200_000

Job = tuple[Protocol, Callable[[], QuantumCircuit], np.random.SeedSequence]
"""A protocol, a way to build its circuit when that is needed, and its random stream."""


@dataclass
class Runner:
    """Runs circuits somewhere, and knows what a record should say about that.

    Attributes:
        backend: What runs the circuits.
        name: The backend's name in the record.
        noise: The noise of the run, or `None` if neither a `Noise` nor a `Device` describes it.
        takes_seed: Whether the seed decides the bits.
        metadata: More for the record.
    """

    backend: Any
    name: str
    noise: Noise | RoundModel | None = None
    takes_seed: bool = False
    metadata: dict[str, Any] = field(default_factory=dict)

    def records(self, jobs: Sequence[Job], shots: int, advance: Advance) -> Iterator[Record]:
        """The bits of each job."""
        for protocol, build, seed in jobs:
            parts = [
                Record.from_result(r, protocol) for r in self.results(build(), shots, seed, advance)
            ]
            packed = [part.packed_bits for part in parts]
            yield parts[0] if len(parts) == 1 else Record(np.concatenate(packed), protocol)

    def results(
        self, circuit: QuantumCircuit, shots: int, seed: np.random.SeedSequence, advance: Advance
    ) -> list[Any]:
        """Results that hold `shots` shots between them."""
        _warn_of_too_many(shots, self.backend)
        compiled = compile_circuit(circuit, self.backend)
        options = {"seed_simulator": _integer(seed)} if self.takes_seed else {}
        result = self.backend.run(compiled, shots=shots, memory=True, **options).result()
        advance(shots)
        return [result]


class _KernelRunner(Runner):
    def results(
        self, circuit: QuantumCircuit, shots: int, seed: np.random.SeedSequence, advance: Advance
    ) -> list[Any]:
        packed = self.backend._sample(circuit, shots, seed, advance).packed
        return [BitArray(packed, circuit.num_clbits)]


class _AerRunner(Runner):
    def results(
        self, circuit: QuantumCircuit, shots: int, seed: np.random.SeedSequence, advance: Advance
    ) -> list[Any]:
        from ..backends.aer import ancilla_errors, with_decoherence

        backend = self.backend
        if isinstance(self.noise, Device):
            compiled = PulseBackend(self.noise).aer_circuit(circuit)
        else:
            played = miscalibrated(circuit, self.noise or Noise(), find_layout(circuit))
            compiled = compile_circuit(played, backend)
        if self.noise is None:
            _warn_of_idle_errors(compiled, noisy_instructions(backend))
        elif isinstance(self.noise, Noise) and self.noise != Noise():
            layout = find_layout(circuit)
            backend = _with_noise_model(backend, ancilla_errors(self.noise, layout.ancilla))
            compiled = with_decoherence(compiled, self.noise, layout)
        # Left to choose, Aer takes a density matrix for every shot of a noisy circuit.
        options = {"method": "statevector"} if backend.options.method == "automatic" else {}
        batch = max(100, _AER_ROUNDS_PER_BATCH // circuit.num_clbits)
        sizes = [min(batch, shots - done) for done in range(0, shots, batch)]
        results = []
        # Aer's nearby seeds give correlated runs, so each batch's is drawn afresh.
        for size, stream in zip(sizes, seed.spawn(len(sizes)), strict=True):
            job = backend.run(
                compiled, shots=size, memory=True, seed_simulator=_integer(stream), **options
            )
            results.append(job.result())
            advance(size)
        return results


class _SamplerRunner(Runner):
    def records(self, jobs: Sequence[Job], shots: int, advance: Advance) -> Iterator[Record]:
        """One job for all: it queues once, and a seeded sampler does not repeat its stream."""
        backend = _backend_of(self.backend)
        _warn_of_too_many(shots, backend)
        circuits = [
            compile_circuit(build(), backend) if backend else to_native_unitaries(build())
            for _, build, _ in jobs
        ]
        result = self.backend.run(circuits, shots=shots).result()
        advance(shots * len(jobs))
        for index, (protocol, _, _) in enumerate(jobs):
            yield Record.from_result(result, protocol, index=index)


def choose_runner(backend: Any, noise: Any) -> Runner:
    noise = noise.noise if isinstance(noise, NoiseEstimate) else noise
    if isinstance(backend, str):
        if check_choice("backend", backend, BACKEND_NAMES) == "trajectory":
            backend = TrajectoryBackend()
        else:
            from qiskit_aer import AerSimulator

            # Fusing gates costs Aer more than it saves when every round ends in a measurement.
            backend = AerSimulator(method="statevector", fusion_enable=False)
    if isinstance(backend, TrajectorySampler):
        backend = backend.backend
    if is_aer(backend):
        return _aer_runner(backend, noise)
    if isinstance(backend, TrajectoryBackend | PulseBackend):
        return _kernel_runner(backend, noise)
    if not isinstance(backend, BackendV2 | BaseSamplerV2):
        raise TypeError(
            f'backend must be "trajectory", "aer", a Qiskit backend or a V2 sampler, '
            f"got {shown(backend)}" + "; give a Device as noise" * isinstance(backend, Device)
        )
    if noise is not None:
        raise ValueError(
            f"noise cannot be added to a {type(backend).__name__}, which has its own; "
            'leave it out, or use backend="trajectory" or "aer"'
        )
    if isinstance(backend, BaseSamplerV2):
        return _SamplerRunner(
            backend, getattr(_backend_of(backend), "name", type(backend).__name__)
        )
    return Runner(backend, backend.name, takes_seed=hasattr(backend.options, "seed_simulator"))


def default_seed(backend: Any) -> int | None:
    """The seed that a configured backend or our sampler already has."""
    if isinstance(backend, TrajectorySampler):
        return backend.seed
    return (
        getattr(backend.options, "seed_simulator", None) if isinstance(backend, BackendV2) else None
    )


def _kernel_runner(backend: TrajectoryBackend | PulseBackend, noise: Any) -> Runner:
    own = backend.device if isinstance(backend, PulseBackend) else backend.noise
    if noise is not None and own not in (Noise(), noise):
        raise ValueError("noise is given twice, here and in the backend; keep one")
    noise, threads = noise or own, backend.options.threads
    if not isinstance(noise, Device):
        backend = TrajectoryBackend(noise, threads=threads)
        return _KernelRunner(backend, backend.name, backend.noise, takes_seed=True)
    if not isinstance(backend, PulseBackend):
        backend = PulseBackend(noise, threads=threads)
    metadata = {"solver": backend.solver}
    return _KernelRunner(backend, backend.name, noise, takes_seed=True, metadata=metadata)


def _aer_runner(backend: Any, noise: Any) -> Runner:
    if noise is not None and noisy_instructions(backend):
        raise ValueError("noise is given twice, here and in the AerSimulator; keep one")
    if isinstance(noise, Noise | Device) and backend.coupling_map is not None:
        raise ValueError(
            "a Noise or a Device needs an AerSimulator with no coupling map, which keeps the "
            "interactions whole; give this one a NoiseModel for its own gates"
        )
    if type(noise).__name__ == "NoiseModel":
        backend, noise = _with_noise_model(backend, noise), None
    if noisy := noisy_instructions(backend):
        metadata = {"aer_noise_model": sorted(noisy)}
        return _AerRunner(backend, backend.name, None, takes_seed=True, metadata=metadata)
    return _AerRunner(backend, backend.name, check_noise(noise), takes_seed=True)


def _with_noise_model(backend: Any, model: Any) -> Any:
    noisy = copy.deepcopy(backend)
    noisy.set_options(noise_model=model)
    return noisy


def _warn_of_idle_errors(compiled: QuantumCircuit, noisy: set[str]) -> None:
    present = {op.label or op.name for op, _, _ in all_operations(placed(compiled))}
    if noisy and not noisy & present:
        warn(
            f"the noise model's errors are on {', '.join(sorted(noisy))}, and the circuit has none "
            f"of these, so the run is noiseless; it has {', '.join(sorted(present))}"
        )


def _warn_of_too_many(shots: int, backend: Any) -> None:
    if shots > (most := configured(backend, "max_shots") or shots):
        warn(
            f"{shots:,} shots are beyond the {most:,} that {backend.name} takes at once; split them"
        )


def _backend_of(sampler: Any) -> Any:
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    return backend() if callable(backend) else backend


def _integer(seed: np.random.SeedSequence) -> int:
    return int(seed.generate_state(1, np.uint64)[0] >> np.uint64(2))
