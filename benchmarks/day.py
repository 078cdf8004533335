"""A laboratory's whole day at pulse level: design, measure, calibrate, fit and certify.

The state is the α = 2 cat with a fidelity of 0.9. Arguments choose among the machines, as
"sideband:feedback"; with none, all of them take about a quarter of an hour. With --beside, the last
release plays each preset's day too, for five minutes at most.
"""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from _peers import hand_written_aer
from _releases import CHECKOUT, LAST_RELEASE, output_of, unpacked

import qubitdyne_qiskit as qd

ANGLES, SHOTS, PROBE_SHOTS, CUTOFF = 10, 10_000, 20_000, 16
CAT = qd.cat(2)
PARITY = (-1) ** np.arange(30)
COHERENT = qd.coherent(2).ket(30)
EVEN, ODD = ((1 + sign * PARITY) * COHERENT for sign in (1, -1))
MIXED = sum(p * np.outer(k, k.conj()) / np.vdot(k, k) for p, k in ((0.9, EVEN), (0.1, ODD)))
DATASHEET = {
    "anharmonicity": "-200 MHz",
    "cavity_t1": "1 ms",
    "qubit_t1": "100 us",
    "qubit_t2": "100 us",
    "readout_time": "500 ns",
    "readout_error": 0.005,
}
UNKNOWN = {"readout_error": (0.008, 0.02), "detuning": 1e3, "initial_excitation": 0.02}
PRESETS = ("sideband", "flux", "ecd")
DAYS = ["1.5MHz:feedback", "40kHz:feedback"]
DAYS += [f"{kind}:{reset}" for kind in PRESETS for reset in ("feedback", "unconditional")]


@contextmanager
def timed(seconds: dict[str, float], step: str) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[step] = time.process_time() - start
    print(f"{step} {seconds[step]:.1f} s", end=", ")


def day(name: str, reset: str, peer: float) -> None:
    """A device from a datasheet has also drifted, and is warm; the analysis is not told."""
    if name in PRESETS:
        device = machine = qd.Device.preset(name)
    else:
        device = qd.Device.from_datasheet(chi=name, **DATASHEET)
        machine = device.drifted(**UNKNOWN)
    seconds: dict[str, float] = {}
    with timed(seconds, "design"):
        largest = min(0.5, device.max_angle)
        coupling = qd.design(CAT, noise=device, goal="tomography", max_angle=largest, reset=reset)
    protocol = qd.Homodyne(coupling, interaction=device.interaction, reset=reset)
    with timed(seconds, "angles"):
        records = qd.run(protocol.at_angles(ANGLES), MIXED, SHOTS, noise=machine, seed=1)
    with timed(seconds, "probes"):
        probes = qd.run(qd.calibration_probes(protocol), shots=PROBE_SHOTS, noise=machine, seed=2)
    with timed(seconds, "calibrate"):
        found = qd.calibrate(probes, noise=device, amplitude_error=0.01)
    with timed(seconds, "analyse"):
        fit = qd.reconstruct(records, noise=found, cutoff=CUTOFF)
        low, high = fit.interval("fidelity", 0.95, state=CAT, resamples=40)
        bound = qd.certify(records, CAT, noise=found).lower_bound
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{sum(seconds.values()) / peer:.0f} times the peer, {megabytes:.0f} MB")
    print(f"  {coupling.rounds} rounds; calibration: p = {found.goodness.p_value:.2g}", end="")
    print(f", misfit {found.misfit:.3f}" if hasattr(found, "misfit") else "")
    print(f"  fidelity {fit.fidelity(CAT):.3f} ({low:.3f} to {high:.3f}), certified {bound:.3f}")


if __name__ == "__main__":
    peer: dict[str, float] = {}
    with timed(peer, "The peer, 2,000 Aer shots of the paper's cat:"):
        hand_written_aer(2000)
    print("and all times are of the processor.")
    for each in [given for given in sys.argv[1:] if given != "--beside"] or DAYS:
        name, reset = each.split(":")
        call = f"import day; day.day({name!r}, {reset!r}, {sum(peer.values())})"
        print(f"{each}\n  {output_of(call, CHECKOUT)}", flush=True)
        if "--beside" in sys.argv and name in PRESETS:
            with unpacked(LAST_RELEASE) as release:
                print(f"{each} at {LAST_RELEASE}\n  {output_of(call, release, 300)}", flush=True)
