"""What pulse level costs, and what the presets achieve.

With no argument: the time of one angle and of a ramp of sixty, each in a fresh process. With
"designs": each preset's lost efficiency and residual under its own designs for the α = 2 cat, and
the fidelity that its tomography design gives back; name presets after it to take only those.
With "residuals": where tuning fails, for presets with a field changed and for a large χ.
"""

import os
import subprocess
import sys
import warnings

import numpy as np

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.distributions.budget import efficiency

os.environ["QUBITDYNE_CACHE"] = "off"

KINDS = ("flux", "sideband", "ecd")
# A shorter comb gets the drive that keeps its area, and a larger χ its own Kerr constant.
CHANGES = {
    "flux": [
        {"coupling": 20e6},
        {"sample_rate": 250e6},
        {"bandwidth": 150e6},
        {"coupling": 30e6},
    ],
    "sideband": [
        {"comb_time": 500e-9, "max_drive": 0.5e6},
        {"kerr": -30e3},
        {"comb_time": 252e-9, "max_drive": 1e6},
        {"rotation_time": 16e-9},
    ],
    "ecd": [{"chi": chi, "kerr": chi**2 / (4 * -200e6)} for chi in (80e3, 120e3, 200e3)],
}
DATASHEET = {
    "anharmonicity": -200e6,
    "cavity_t1": 1e-3,
    "qubit_t1": 100e-6,
    "qubit_t2": 100e-6,
    "readout_time": 500e-9,
    "readout_error": 0.01,
}
RUN = """
import sys, time
start = time.perf_counter()
import numpy as np
import qubitdyne_qiskit as qd
device = qd.Device.preset(sys.argv[1])
coupling = qd.Coupling(np.linspace(0.157, float(sys.argv[2]), 60))
protocol = qd.Homodyne(coupling, interaction=device.interaction)
imported = time.perf_counter()
device.instruments(protocol.outline(), 16)
solved = time.perf_counter()
qd.run(protocol, qd.cat(2), 10_000, noise=device, cutoff=16, seed=1, progress=False).values
print(solved - imported, time.perf_counter() - start)
"""


def seconds(kind: str, last_angle: float) -> np.ndarray:
    """For tuning and solving alone, and for the whole process with 10,000 shots."""
    command = [sys.executable, "-W", "ignore", "-c", RUN, kind, str(last_angle)]
    return np.array(subprocess.check_output(command).split(), float)


def timings() -> None:
    seconds("flux", 0.157)  # compiles the kernel, once for each installation
    print(f"{'60 rounds':30}{'one angle, s':>14}{'sixty, s':>10}{'ratio':>7}")
    for kind in KINDS:
        one = seconds(kind, 0.157)
        sixty = seconds(kind, 0.43)
        for k, part in enumerate(("tuning and solving", "whole process")):
            ratio = sixty[k] / one[k]
            print(f"{kind:10}{part:20}{one[k]:14.1f}{sixty[k]:10.1f}{ratio:7.1f}", flush=True)


def designs(kinds: list[str]) -> None:
    warnings.filterwarnings("ignore", "the values will not follow")  # true of a tomography design
    cat = qd.cat(2)
    print(f"{'':22}{'rounds':>7}{'lost efficiency':>17}{'residual':>10}{'fidelity':>10}")
    for kind in kinds:
        device = qd.Device.preset(kind)
        for goal in ("statistics", "tomography"):
            coupling = qd.design(cat, noise=device, goal=goal)
            protocols = [
                qd.Homodyne(coupling, theta, interaction=device.interaction)
                for theta in np.arange(10) * np.pi / 10
            ]
            lost = 1 - efficiency(protocols[0], noise=device, cutoff=16, filter="mode_matched")
            residual = device.residual(protocols[0])
            line = f"{kind:10}{goal:12}{protocols[0].rounds:7}{lost:17.3f}{residual:10.3f}"
            if goal == "tomography":
                records = qd.run(protocols, cat, 50_000, noise=device, seed=1)
                line += f"{qd.reconstruct(records).fidelity(cat):10.4f}"
            print(line, flush=True)


def residuals() -> None:
    def show(name: str, device: qd.Device) -> None:
        coupling = qd.Coupling.constant(0.05 * np.pi, 200)
        residual = device.residual(qd.Homodyne(coupling, interaction=device.interaction))
        print(f"{residual:6.3f}  {name}", flush=True)

    for kind in KINDS:
        for fields in ({}, *CHANGES[kind]):
            show(f"{kind} {fields}", qd.Device.preset(kind, **fields))
    for chi in ("3 MHz", "5 MHz"):
        show(f"datasheet, chi {chi}", qd.Device.from_datasheet(chi=chi, **DATASHEET))


if __name__ == "__main__":
    if sys.argv[1:2] == ["designs"]:
        designs(sys.argv[2:] or list(KINDS))
    elif sys.argv[1:2] == ["residuals"]:
        residuals()
    else:
        timings()
