"""Phase estimation: the adaptive strategy's speed, each strategy's error, and the harm of loss."""

import time

import numpy as np

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.protocols.phase_rules import estimate_phases, next_phases

STRATEGIES = ("nonadaptive", "iterative", "adaptive")


def seconds(strategy: str) -> float:
    start = time.perf_counter()
    qd.run(
        qd.PhaseEstimation(2**-0.5, 50, strategy=strategy), qd.fock(1), 10_000, seed=1
    ).integrate()
    return time.perf_counter() - start


def rms_error(strategy: str, rounds: int, shots: int = 20_000) -> float:
    """Of εx, for eigenstates of x that are spread over the whole range."""
    if strategy == "iterative":  # exactly, since samples would miss its rare large errors
        miss = np.pi * (np.arange(2**21) + 0.5) / 2**21
        density = (np.sin(2**rounds * miss / 2) / np.sin(miss / 2)) ** 2
        return float(np.sqrt(np.average(miss**2, weights=density)))
    rng, bits = np.random.default_rng(1), np.zeros((shots, 0), int)
    phases = rng.uniform(-np.pi, np.pi, shots)
    for _ in range(rounds):
        zero = np.cos((phases + next_phases(strategy, bits)) / 2) ** 2
        bits = np.column_stack([bits, rng.random(shots) > zero])
    return float(np.angle(np.exp(1j * (estimate_phases(strategy, bits) - phases))).std())


def harm_of_loss() -> None:
    cat, losses = qd.cat(2), (0, 1 / 2000, 1 / 500, 1 / 100)
    epsilon = qd.PhaseEstimation.suggest_epsilon(cat)
    ways = {
        "qubitdyne, φ = 0.05π, 200 rounds": lambda t: qd.Homodyne(
            qd.Coupling.constant(0.05 * np.pi, 200), t
        ),
        "non-adaptive, 200 rounds": lambda t: qd.PhaseEstimation(epsilon, 200, t),
        "iterative, 6 rounds": lambda t: qd.PhaseEstimation(epsilon, 6, t, "iterative"),
    }
    print(f"\nKS to the ideal detector along x / p, α = 2 cat, ε = {epsilon}, 40,000 shots")
    print("| T/T₁ | 0 | 1/2000 | 1/500 | 1/100 |\n|---|---|---|---|---|")
    for title, make in ways.items():
        cells, protocols = [], [make(0.0), make(np.pi / 2)]
        for loss in losses:
            noise = qd.Noise(cavity_t1=1e-6 / loss if loss else None)
            records = qd.run(protocols, cat, 40_000, noise=noise, seed=1, progress=False)
            distances = (qd.ks_distance(r, qd.ideal_distribution(r.protocol, cat)) for r in records)
            cells.append(" / ".join(f"{ks:.3f}" for ks in distances))
        print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    fixed, adaptive = min(seconds("nonadaptive") for _ in range(2)), seconds("adaptive")
    print(
        f"10,000 adaptive shots, 50 rounds: {adaptive:.1f} s, {adaptive / fixed:.0f}× non-adaptive"
    )
    print("\n| RMS error of εx after | 4 rounds | 6 | 10 | 16 |\n|---|---|---|---|---|")
    for each in STRATEGIES:
        print(f"| {each} | {' | '.join(f'{rms_error(each, n):.3f}' for n in (4, 6, 10, 16))} |")
    harm_of_loss()
