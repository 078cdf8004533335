"""Pulse-level runs with decoherence, each in a fresh process, beside the gate-level backend."""

import subprocess
import sys

RUN = """
import sys, time
start = time.perf_counter()
import qubitdyne_qiskit as qd
kind, ramp = sys.argv[1], sys.argv[2] == "ramp"
coupling = qd.Coupling.ramp(0.157, 0.0018, 100) if ramp else qd.Coupling.constant(0.157, 200)
noise = qd.Noise(cavity_t1=500e-6, readout_error=0.005)
noise = noise if kind == "gates" else qd.Device.preset(kind)
protocol = qd.Homodyne(coupling, interaction=getattr(noise, "interaction", "partial_swap"))
qd.run(protocol, qd.cat(2), 10_000, noise=noise, cutoff=16, seed=1, progress=False).values
print(time.perf_counter() - start)
"""


def seconds(kind: str, coupling: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", RUN, kind, coupling]))


if __name__ == "__main__":
    seconds("gates", "constant")  # compiles the kernel, once for each installation
    print(f"{'10,000 shots, nothing solved yet':34}{'seconds':>9}{'times gates':>13}")
    for coupling, title in (("constant", "200 equal rounds"), ("ramp", "100-angle ramp")):
        gates = seconds("gates", coupling)
        for kind in ("flux", "sideband", "ecd"):
            taken = seconds(kind, coupling)
            print(f"{kind:10}{title:24}{taken:9.1f}{taken / gates:13.1f}", flush=True)
