"""Peak memory and time of reading a laboratory's files, beside NumPy's and h5py's own readers.

Each reading has a process of its own, and its memory is the rise of that process's peak. An
argument scales the files' sizes; at 1 they take about 2 GB of the temporary folder.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

ROUNDS = 200
TEXT_BYTES = 60_000_000
SHOTS = 1_000_000
# Linux counts the parent's peak in a child's ru_maxrss, and so has to be asked another way.
MEASURE = """
import pathlib, re, resource, sys, time, warnings
import h5py, numpy as np, qubitdyne_qiskit as qd

def peak():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status)[1])

warnings.simplefilter("ignore")
path = sys.argv[1]
protocol = qd.Homodyne(qd.Coupling.constant(0.16, {rounds}))
line = qd.Discriminator(0.0, 2.5, ground="below")
qd.read_quadratures, qd.ingest, qd.Record
before = peak()
start = time.process_time()
{work}
print(before, peak(), time.process_time() - start)
"""


def measured(work: str, path: Path) -> tuple[int, int, float]:
    """The process's peak in bytes before and after the work, and its time."""
    script = MEASURE.format(rounds=ROUNDS, work=work)
    output = subprocess.check_output([sys.executable, "-c", script, path.name], cwd=path.parent)
    before, after, seconds = output.split()
    return int(before), int(after), float(seconds)


def write_text(path: Path, header: str, block: str, size: float) -> None:
    with path.open("w") as file:
        file.write(header)
        file.writelines([block] * max(1, round(size / len(block))))


def text_files(folder: Path, scale: float) -> None:
    rng = np.random.default_rng(1)
    pairs = zip(rng.uniform(0, np.pi, 20_000), rng.normal(size=20_000), strict=True)
    values = [f"{x:.6f}" for x in rng.normal(size=20_000)]
    bits = rng.integers(0, 2, (2000, ROUNDS)).astype(str)
    quadratures = "qd.read_quadratures(path)"
    ingest = "qd.ingest('job', path)"
    cases = {
        "phase_and_value.csv": (
            "phase,x\n",
            "".join(f"{phase:.6f},{x:.6f}\n" for phase, x in pairs),
            quadratures,
            "np.loadtxt(path, delimiter=',', skiprows=1)",
        ),
        "column_30deg.txt": ("", "\n".join(values) + "\n", quadratures, "np.loadtxt(path)"),
        "one_line_30deg.txt": ("", " ".join(values) + " ", quadratures, "np.loadtxt(path)"),
        "table_of_bits.csv": (
            "",
            "".join(",".join(row) + "\n" for row in bits),
            ingest,
            "np.loadtxt(path, delimiter=',')",
        ),
        "bitstrings.txt": (
            "",
            "".join("".join(row) + "\n" for row in bits),
            ingest,
            "np.loadtxt(path, str)",
        ),
        "rows_of_bits.json": (
            "",
            "".join("[" + ", ".join(row) + "]\n" for row in bits),
            ingest,
            "import json; np.array([json.loads(row) for row in open(path)])",
        ),
    }
    measured("qd.export(protocol, qd.fock(0), 'job', cutoff=2)", folder / "job")
    print(f"{'':22}{'MB':>5}{'bytes a byte':>14}{'the peer':>10}{'time / peer':>13}")
    for name, (header, block, ours, peer) in cases.items():
        path = folder / name
        write_text(path, header, block, scale * TEXT_BYTES)
        size = path.stat().st_size
        before, after, seconds = measured(ours, path)
        peer_before, peer_after, peer_seconds = measured(peer, path)
        print(
            f"{name:22}{size / 1e6:5.0f}{(after - before) / size:14.1f}"
            f"{(peer_after - peer_before) / size:10.1f}{seconds / peer_seconds:13.1f}"
        )
        path.unlink()


def readout_points(folder: Path, scale: float) -> None:
    rng = np.random.default_rng(2)
    shape = (10_000, ROUNDS)
    block = 5 * rng.integers(0, 2, shape) + rng.normal(size=shape) + 1j * rng.normal(size=shape)
    shots = len(block) * max(1, round(scale * SHOTS / len(block)))
    path = folder / "points.h5"
    with h5py.File(path, "w") as file:
        points = file.create_dataset("points", (shots, ROUNDS), np.complex64)
        for first in range(0, shots, len(block)):
            points[first : first + len(block)] = block.astype(np.complex64)
    _, peak, seconds = measured("qd.Record.from_iq(path, protocol, line)", path)
    whole = "np.packbits(h5py.File(path)['points'][()].real > 2.5, axis=1)"
    _, peer_peak, peer_seconds = measured(whole, path)
    print(
        f"{shots:,} shots of {ROUNDS} complex points, {path.stat().st_size / 1e9:.1f} GB of HDF5: "
        f"the process peaks at {peak / 1e9:.2f} GB, against {peer_peak / 1e9:.2f} GB for reading "
        f"them whole, and takes {seconds / peer_seconds:.1f} times as long ({seconds:.1f} s)"
    )


if __name__ == "__main__":
    scale = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    with tempfile.TemporaryDirectory() as scratch:
        text_files(Path(scratch), scale)
        readout_points(Path(scratch), scale)
