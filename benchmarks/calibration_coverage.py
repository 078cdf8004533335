"""Whether a calibration's errors, and the intervals that carry them, hold the truth as often as
they say. The bits come from the tests' own simulator. An argument sets the number of seeds.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import qubitdyne_qiskit as qd
from qubitdyne_qiskit._support.progress import hidden_progress, progress_bar

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from faulty_machine import FAULTY, cat_ket

ALPHA = 1.5
FIDELITY = 0.9  # the even cat's share; the rest is the odd one
CUTOFF = 11
COUPLING = qd.Coupling(np.arcsin(np.arange(12, 0, -1) ** -0.5))  # equal shares of the photons
PROBE_SHOTS = 10_000
ANGLES = 8
CAT_SHOTS = 10_000
RESAMPLES = 40
TRUTH = {
    "1/cavity_t1": 1 / 500e-6,
    "kerr": -500,
    "readout_error[0]": 0.01,
    "readout_error[1]": 0.03,
    "detuning": 3e3,
    "coupling_error": -0.04,
    "excited_rotation": 0.03,
    "amplitude": 1.0,
}  # and 0 for the others
AMPLITUDE_ERRORS = {"amplitude known": 0, "amplitude fitted": None}


def measured(seed: int) -> tuple[list[qd.Record], list[qd.Record]]:
    """The probes' records, and the mixed cat's."""
    rng = np.random.default_rng(seed)
    probes = []
    for protocol, state in qd.calibration_probes(qd.Homodyne(COUPLING), ALPHA**2):
        ket = FAULTY.probe(state.ket(2)[1] / state.ket(2)[0])
        bits = FAULTY.bits(protocol, ket, PROBE_SHOTS, rng)
        probes.append(qd.Record.from_result(bits, protocol, state=state))
    scan = []
    for k in range(ANGLES):
        protocol = qd.Homodyne(COUPLING, k * np.pi / ANGLES)
        even = rng.binomial(CAT_SHOTS, FIDELITY)
        shares = {1: even, -1: CAT_SHOTS - even}
        bits = [FAULTY.bits(protocol, cat_ket(ALPHA, sign), n, rng) for sign, n in shares.items()]
        scan.append(qd.Record.from_result(rng.permutation(np.vstack(bits)), protocol))
    return probes, scan


def pulls(found: qd.Calibration) -> dict[str, float]:
    """(value − truth)/error by name, with lifetimes as their rates."""
    numbers = np.hstack([np.ravel(value) for value in found.values.values()])
    errors = np.sqrt(found.covariance.diagonal())
    return {
        name: ((1 / number if name.startswith("1/") else number) - TRUTH.get(name, 0)) / error
        for name, number, error in zip(found.names, numbers, errors, strict=True)
    }


def trial(seed: int) -> list[dict]:
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    probes, scan = measured(seed)
    rows = []
    with threadpool_limits(1), hidden_progress():
        found = None  # the first fit starts from no noise, and the second from the first
        for error in AMPLITUDE_ERRORS.values():
            found = qd.calibrate(probes, noise=found, amplitude_error=error)
            fit = qd.reconstruct(scan, noise=found, cutoff=CUTOFF)
            interval = fit.interval(
                "fidelity", 0.95, state=qd.cat(ALPHA), resamples=RESAMPLES, seed=seed
            )
            parts = (interval, interval.statistical, interval.systematic)
            rows.append(
                {
                    "pulls": pulls(found),
                    "p": found.goodness.p_value,
                    "holds": interval[0] <= FIDELITY <= interval[1],
                    "widths": [high - low for low, high in parts],
                    "fidelity": fit.fidelity(qd.cat(ALPHA)),
                    "rejected": fit.goodness.rejected,
                }
            )
    return rows


def report(title: str, rows: tuple[dict, ...]) -> None:
    seeds = len(rows)
    whole, statistical, systematic = np.mean([row["widths"] for row in rows], axis=0)
    fidelities = [row["fidelity"] for row in rows]
    p_values = [row["p"] for row in rows]
    print(f"\n{title}: the 95 % interval holds {sum(row['holds'] for row in rows)} of {seeds}")
    print(f"  width {whole:.3f}: statistical {statistical:.3f}, systematic {systematic:.3f}")
    print(f"  fidelity {np.mean(fidelities):.4f}, spread {np.std(fidelities, ddof=1):.4f}")
    print(f"  tomography rejected {sum(row['rejected'] for row in rows)} times")
    uniform = stats.kstest(p_values, "uniform").pvalue
    print(f"  calibration's p-values: mean {np.mean(p_values):.2f}, uniform at p = {uniform:.2f}")
    print(f"  {'':18}within 1 sigma, 2 sigma; rms pull")
    for name in rows[0]["pulls"]:
        sizes = np.abs([row["pulls"][name] for row in rows])
        rms = np.sqrt(np.mean(sizes**2))
        print(f"  {name:18}{(sizes < 1).sum():14}{(sizes < 2).sum():9}{rms:10.2f}")


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    print(f"{seeds} seeds: {0.683 * seeds:.0f} and {0.954 * seeds:.0f} are expected within 1 and 2")
    print("sigma, and more for a parameter whose truth is on its limit")
    trials = []
    with ProcessPoolExecutor() as pool, progress_bar("Seeds", seeds) as advance:
        for each in pool.map(trial, range(seeds)):
            trials.append(each)
            advance(1)
    for title, rows in zip(AMPLITUDE_ERRORS, zip(*trials, strict=True), strict=True):
        report(title, rows)
