"""What aimed measurements gain, and whether their bounds hold.

    python benchmarks/aiming.py [table] [impostors] [calibrated] [devices]

The first three take their bits from the tests' own simulator, which shares no code with the
package, and each takes a few minutes of one core. The devices take about ten.
"""

import dataclasses
import math
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import qubitdyne_qiskit as qd
from qubitdyne_qiskit._support.progress import hidden_progress
from qubitdyne_qiskit.analysis.certification.one_cavity import projector
from qubitdyne_qiskit.analysis.certification.premises import risk_of
from qubitdyne_qiskit.analysis.certification.scores import CarriedWitness
from qubitdyne_qiskit.analysis.measurement.model import Measurement

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from aimed_machine import AimedMachine, drawn_bits, drawn_counts, hardest_impostor, share_too_high
from faulty_machine import FAULTY, ORDINARY, Machine

NOISE = qd.Noise(cavity_t1=500e-6, readout_error=0.005)
MACHINE = Machine(lifetime=500e-6, wrong_bit=(0.005, 0.005))
CAT = qd.cat(2)
ASSUMED_LEVELS = 37
RUNS, FITS = 2000, 8
TARGETS = {
    "cat, α = 2": (CAT, True),
    "the same, no feedback": (CAT, False),
    "(|0⟩ + |4⟩)/√2": (qd.as_state(np.array([1, 0, 0, 0, 1]) / 2**0.5), True),
    "Fock 2": (qd.fock(2), True),
    "coherent, α = 2": (qd.coherent(2), True),
    "|2⟩ + e^i|−2⟩": (qd.cat(2, phase=1), True),
    "five levels, no symmetry": (qd.as_state([0.3, 0.5j, -0.4 + 0.3j, 0.4, 0.5j]), True),
}
rng = np.random.default_rng(1)


def records_of(design: list, chances: list, shots: list[int], noise: qd.Noise) -> list[qd.Record]:
    triples = zip(design, chances, shots, strict=True)
    return [qd.Record.from_result(drawn_bits(c, n, rng), p, noise=noise) for p, c, n in triples]


def witness_of(records: list[qd.Record], target: qd.State, noise: qd.NoiseLike) -> CarriedWitness:
    """What `certify` makes of them, to be used for many runs."""
    measurement = Measurement.of_one_cavity(records, noise)
    goal = projector(target, ASSUMED_LEVELS)
    protocols = [each.protocol for each in records]
    return CarriedWitness(measurement, protocols, goal, risk_of(measurement, 0.95))


def table() -> None:
    print("target, shots that aim predicts, share of runs that certify 0.95 with those,")
    print("1 - F from 10,000 shots, CPU seconds to aim")
    for name, (target, feedback) in TARGETS.items():
        started = time.process_time()
        design = qd.aim(target, noise=NOISE, feedback=feedback)
        seconds = time.process_time() - started
        rho = target.density_matrix(20)
        chances = [AimedMachine(MACHINE, each, 40).chances(rho) for each in design]
        shots = [math.ceil(design.shots / len(design))] * len(design)
        witness = witness_of(records_of(design, chances, shots, NOISE), target, NOISE)
        passed = share_too_high(witness, chances, 0.95, shots, 1, RUNS, rng)
        many = [10_000 // len(design)] * len(design)
        fits = [qd.reconstruct(records_of(design, chances, many, NOISE)) for _ in range(FITS)]
        error = 1 - np.mean([fit.fidelity(target) for fit in fits])
        print(
            f"| {name} | {design.shots:.0f} | {passed:.0%} | {error:.4f} | {seconds:.0f} |",
            flush=True,
        )


def impostors() -> None:
    design = qd.aim(CAT, noise=NOISE)
    machines = [AimedMachine(MACHINE, each, 84) for each in design]
    operators = [each.mean_score() for each in machines]
    pure = CAT.density_matrix(48)
    odd = qd.cat(2, phase=np.pi).density_matrix(48)

    def hardest(levels: int, shares: tuple[float, float] = (1, 1)) -> np.ndarray:
        rho = hardest_impostor(np.average(operators, 0, shares), CAT.ket(levels), 0.95)
        return np.pad(rho, (0, 48 - levels))

    states = {
        "the hardest of up to 36 photons": hardest(ASSUMED_LEVELS),
        "the hardest of up to 47, which is beyond the assumption": hardest(48),
        "40 photons in 5 % of the shots": 0.95 * pure + 0.05 * qd.fock(40).density_matrix(48),
        "a photon lost in 5 %": 0.95 * pure + 0.05 * odd,
        "turned by 0.11 rad": qd.cat(2 * np.exp(0.11j)).density_matrix(48),
        "the hardest for shots of 9 to 1": hardest(ASSUMED_LEVELS, (9, 1)),
        "a photon lost in 2 %": 0.98 * pure + 0.02 * odd,
        "a photon lost in 10 %": 0.9 * pure + 0.1 * odd,
    }
    by_state = np.stack([each.chances(np.array([*states.values()])) for each in machines], axis=1)
    print(
        f"state, its fidelity, share of {RUNS} runs whose bound is ever above that (300 looks, 20"
    )
    print(
        "shots apart; one look at 400 for unequal shots), median bounds from 400 and 10,000 shots"
    )
    for (name, rho), chances in zip(states.items(), by_state, strict=True):
        fidelity = np.vdot(pure, rho).real
        step, looks = (np.array([360, 40]), 1) if "9 to 1" in name else (np.array([10, 10]), 300)
        witness = witness_of(records_of(design, chances, step, NOISE), CAT, NOISE)
        wrong = share_too_high(witness, chances, fidelity, step, looks, RUNS, rng)
        medians = [
            np.median([witness.bound(c).lower for c in drawn_counts(chances, shots, 41, rng)])
            for shots in np.outer([400, 10_000], step) // step.sum()
        ]
        print(f"| {name} | {fidelity:.3f} | {wrong:.1%} | {medians[0]:.3f} | {medians[1]:.3f} |")


def machine_of(noise: qd.Noise, protocol: qd.Protocol) -> AimedMachine:
    """Its qubit never dephases and its reset never fails, as the true machine's."""
    machine = Machine(
        cavity_frequency=noise.detuning,
        kerr=noise.kerr,
        lifetime=noise.cavity_t1 or np.inf,
        wrong_bit=noise.readout_error,
        turn_in_e=noise.excited_rotation,
        cable_phase=noise.phase_offset,
        swap_gain=1 + noise.coupling_error,
        rotation_gain=1 + noise.rotation_error,
        probe_gain=1 + noise.displacement_error,
        warm=noise.initial_excitation,
        leaks=noise.leakage,
        rounds_in_f=(noise.leakage_time or np.inf) / noise.round_time,
        wrong_bit_for_each_photon=noise.readout_error_per_photon,
    )
    return AimedMachine(machine, protocol, 64, noise.cavity_tphi or np.inf)


def calibrated() -> None:
    """An ordinary machine with a feedback reset; then others that its calibration allows."""
    machine = dataclasses.replace(FAULTY, **ORDINARY)
    coupling = qd.Coupling(np.arcsin(np.arange(12, 0, -1) ** -0.5))
    probing = np.random.default_rng(0)
    probes = []
    for protocol, probe in qd.calibration_probes(qd.Homodyne(coupling, reset="feedback"), 4):
        bits = machine.probe_bits(protocol, probe.ket(2)[1] / probe.ket(2)[0], 20_000, probing)
        probes.append(qd.Record.from_result(bits, protocol, state=probe))
    found = qd.calibrate(probes)
    target = qd.cat(2 * np.exp(0.4j))
    design = qd.aim(target, noise=found, fidelity=0.9, reset="feedback")

    machines = [AimedMachine(machine, each, 64) for each in design]
    chances = [each.chances(target.density_matrix(25)) for each in machines]
    records = records_of(design, chances, [1000, 1000], found.noise)
    print(qd.certify(records, target, noise=found))
    shots = len(design) * qd.shots_to_certify(design, target, 0.9, noise=found, chance=0.5)
    print(
        f"shots that certify 0.9 half the time: {shots}; {design.shots:.0f} for an exact detector"
    )
    witnesses = [witness_of(records, target, noise) for noise in (found, found.noise)]

    print("the hardest impostor of fidelity 0.9 on each machine: share of runs whose bound is ever")
    print("above that in 100 looks, 1000 shots apart, with the calibration and with its .noise")
    estimate = found.for_displacements()
    shares = []
    for trial in range(7):
        if trial:
            noise = estimate.displaced(rng.normal(size=estimate.directions))
            machines = [machine_of(noise, each) for each in design]
        operator = np.mean([each.mean_score() for each in machines], axis=0)
        rho = hardest_impostor(operator, target.ket(ASSUMED_LEVELS), 0.9)
        chances = [each.chances(rho) for each in machines]
        shares.append(
            [share_too_high(w, chances, 0.9, [500, 500], 100, 200, rng) for w in witnesses]
        )
    print("the true machine:", shares[0], "; 6 drawn ones:", np.mean(shares[1:], axis=0))


def devices() -> None:
    print("preset; shots that certify 0.95 for the cat in nine runs of ten: the forecast's plain")
    print("homodyne, parity, and aimed without and with feedback; the last on solved pulses")
    for name in ("flux", "sideband", "ecd"):
        device = qd.Device.preset(name)
        rows = qd.forecast(CAT, noise=device).rows
        methods = ("plain homodyne", "displaced parity", "aimed, no feedback", "aimed, feedback")
        shots = [rows[each].shots for each in methods]
        if name != "ecd":
            design = qd.aim(CAT, noise=device)
            shots.append(len(design) * qd.shots_to_certify(design, CAT, 0.95, noise=device))
        print(f"| {name} |", " | ".join(f"{each:,}" for each in shots), "|", flush=True)
    # Solving strong conditional displacements on the cat's levels takes too long.
    small = qd.cat(1)
    design = qd.aim(small, noise=device)
    for noise in (device.nearest_noise(design[0]), device):
        each = qd.shots_to_certify(design, small, 0.95, noise=noise, max_photons=7)
        print(f"ecd, α = 1, at most 7 photons, {type(noise).__name__}: {len(design) * each:,}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    parts = {each.__name__: each for each in (table, impostors, calibrated, devices)}
    with hidden_progress():
        for part in sys.argv[1:] or parts:
            parts[part]()
