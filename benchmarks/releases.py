"""A case from each of the other benchmarks, on this checkout and on the last release, in turn.

An argument names another commit. Each time is the best of a few, in seconds of the processor.
"""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from _releases import CHECKOUT, LAST_RELEASE, output_of, unpacked

import qubitdyne_qiskit as qd

CAT = qd.cat(2)
PAPER = qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200))
ANGLES = qd.Homodyne(qd.Coupling.ramp(0.25, 0.03, 20)).at_angles(10)
JOINT = qd.Joint([qd.Heterodyne(qd.Coupling.ramp(0.3, 0.07, 12))] * 2)
PAIR = qd.interfere([qd.fock(1)] * 2, np.array([[1, 1j], [1j, 1]]) / 2**0.5)
LIFETIMES = itertools.count(500)

Work = Callable[[], object]


def noise() -> qd.Noise:
    """Another each time, so that nothing is found in a cache."""
    return qd.Noise(cavity_t1=1e-6 * next(LIFETIMES), readout_error=0.005)


def of_records(analyse: Callable, protocols: object, state: object, shots: int) -> Work:
    records = qd.run(protocols, state, shots, noise=noise(), seed=1)
    return lambda: analyse(records)


def cases(folder: Path) -> Iterator[tuple[str, int, Callable[[], Work]]]:
    """A name, the repeats, and what prepares the work that is timed."""
    from qiskit.providers.fake_provider import GenericBackendV2

    def sampling(protocol: object, state: object, shots: int, **options: object) -> Work:
        return lambda: qd.run(protocol, state, shots, **{"noise": noise(), "seed": 1, **options})

    yield "sampling", 3, lambda: sampling(PAPER, CAT, 200_000, cutoff=16)
    yield "Aer", 2, lambda: sampling(PAPER, CAT, 200, cutoff=16, backend="aer")
    yield "two cavities", 3, lambda: sampling(JOINT, PAIR, 200_000)
    adaptive = qd.PhaseEstimation(2**-0.5, 50, strategy="adaptive")
    yield "phase estimation", 2, lambda: sampling(adaptive, qd.fock(1), 1000, noise=None)
    ramp = qd.Homodyne(qd.Coupling.ramp(0.157, 0.0046, 60))
    yield "pulses", 1, lambda: sampling(ramp, CAT, 10_000, noise=qd.Device.preset("flux"))
    yield "distribution", 5, lambda: lambda: qd.distribution(PAPER, CAT, noise=noise()).mean()
    yield "design", 2, lambda: lambda: qd.design(CAT, noise=noise(), goal="tomography")

    def fit(records: list) -> object:
        return qd.reconstruct(records, cutoff=16)

    yield "reconstruct", 5, lambda: of_records(fit, ANGLES, CAT, 10_000)
    yield "certify", 3, lambda: of_records(lambda r: qd.certify(r, CAT), ANGLES, CAT, 10_000)
    yield "certify two", 3, lambda: of_records(lambda r: qd.certify(r, PAIR), JOINT, PAIR, 50_000)
    probes = qd.calibration_probes(ANGLES[0])
    yield "calibrate", 1, lambda: of_records(qd.calibrate, probes, None, 20_000)

    machine = GenericBackendV2(7, seed=1)
    circuit = qd.build_circuit(PAPER, CAT, cutoff=16)
    yield "compiling", 3, lambda: lambda: qd.compile_circuit(circuit, machine)
    bits = np.random.default_rng(0).integers(2, size=(300_000, 20))
    np.savetxt(folder / "bits.csv", bits, fmt="%d", delimiter=",")
    qd.export(ANGLES[0], qd.fock(0), folder / "job")
    yield "reading", 5, lambda: lambda: qd.ingest(folder / "job", folder / "bits.csv")
    points = qd.Experiment(state="cat:2", noise={"cavity_t1": "500 us"}, sweep={"repeats": 20})
    yield "sweep", 2, lambda: lambda: qd.sweep(points, tempfile.mkdtemp(dir=folder))
    line = [sys.executable, "-m", "qubitdyne_qiskit", "run", "--state", "cat:2", "--overwrite"]
    yield "start-up", 4, lambda: lambda: subprocess.check_output(line, cwd=folder)


def processor_time() -> float:
    """With that of the child processes."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def measure() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, repeats, prepare in cases(Path(folder)):
            times = []
            for _ in range(repeats):
                work = prepare()
                start = processor_time()
                work()
                times.append(processor_time() - start)
            print(f"{name}: {min(times)}")


if __name__ == "__main__":
    commit = sys.argv[1] if len(sys.argv) > 1 else LAST_RELEASE
    best: dict[str, list[float]] = {}
    with unpacked(commit) as release:
        for side, package in 2 * [(0, release), (1, CHECKOUT)]:
            for row in output_of("import releases; releases.measure()", package).splitlines():
                name, seconds = row.split(": ")
                times = best.setdefault(name, [np.inf, np.inf])
                times[side] = min(times[side], float(seconds))
    print(f"| | {commit} | now | ratio |\n|---|---|---|---|")
    for name, (then, now) in best.items():
        print(f"| {name} | {then:.3f} | {now:.3f} | {now / then:.2f} |")
