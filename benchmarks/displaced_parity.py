"""Qubitdyne beside its peers, which displace the cavity and read one bit a shot.

The peers are displaced parity, and the displaced test of one photon number (ORENS, of Krisnanda et
al., arXiv:2403.03080). All know their detector, misread 0.5 % of the bits, and are fitted by
maximum likelihood at full rank. Only qubitdyne suffers the cavity's loss.

A peer is given the best of several shares of the shots, with hindsight: first of those that ignore
the state, and then of those that are aimed at the perfect state or at the true one.
"""

import warnings

import numpy as np

import qubitdyne_qiskit as qd
from qubitdyne_qiskit._support.progress import hidden_progress
from qubitdyne_qiskit.analysis.aiming import one_bit
from qubitdyne_qiskit.analysis.certification.planning import planned
from qubitdyne_qiskit.analysis.certification.scores import Claim
from qubitdyne_qiskit.analysis.measurement.effects import lowest_levels
from qubitdyne_qiskit.model.operators import displacement, to_vector
from qubitdyne_qiskit.studies.forecasting import fitted_fidelity

CUTOFF, ASSUMED_LEVELS = 16, 25
NOISE = qd.Noise(cavity_t1=500e-6, readout_error=0.005)
# Each target, and the state that takes its place in a tenth of an imperfect state's shots.
STATES = {
    "cat, α = 2": (qd.cat(2), qd.cat(2, phase=np.pi)),
    "Fock 2": (qd.fock(2), qd.fock(1)),
    "coherent, α = 2": (qd.coherent(2), qd.as_state(displacement(2, 60)[:, 1])),
}


def pooled(effects: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """One POVM, from each setting's effect of bit 0 and its share of the shots."""
    kept = shares > 1e-4 * shares.max()
    both = np.array([effects[kept], np.eye(CUTOFF).ravel() - effects[kept]])
    return np.concatenate(both * shares[kept, None] / shares[kept].sum())


class Peer:
    """Its settings are each of the `readings` P(bit 0 | n) at each of the points."""

    def __init__(self, points: np.ndarray, readings: list[np.ndarray]) -> None:
        self.wide = np.concatenate([one_bit.displaced(r, points, ASSUMED_LEVELS) for r in readings])
        self.effects = lowest_levels(self.wide, CUTOFF)
        distances = np.tile(abs(points), len(readings))
        self.spread = [1.0 * (distances <= radius) for radius in (1, 1.5, 2, 2.5)] + [
            self._a_optimal()
        ]

    def _a_optimal(self) -> np.ndarray:
        """The shares with the least total variance of ρ's elements; this iteration finds them."""
        mixed = self.effects @ np.eye(CUTOFF).ravel() / CUTOFF
        slopes = self.effects - np.outer(mixed, np.eye(CUTOFF))
        slopes /= np.sqrt(mixed * (1 - mixed))[:, None]
        shares = np.ones(len(slopes)) / len(slopes)
        for _ in range(40):
            information = slopes.T * shares @ slopes + 1e-9 * np.eye(CUTOFF**2)
            shares *= np.linalg.norm(slopes @ np.linalg.inv(information), axis=1)
            shares /= shares.sum()
        return shares

    def test(self, target: qd.State) -> one_bit.OneBitTest:
        return one_bit.OneBitTest.best(
            self.wide, Claim(target.density_matrix(ASSUMED_LEVELS), 0.95)
        )

    def errors(self, test: one_bit.OneBitTest, state: qd.State) -> tuple[float, float]:
        """1 − F with the best shares that ignore the state, and with the best that do not."""
        spread = [pooled(self.effects, shares) for shares in self.spread]
        certifying = lowest_levels(test.effects, CUTOFF)
        chances = self.effects @ to_vector(state.density_matrix(CUTOFF))
        signal = abs(chances - np.median(chances))  # for parity, the Wigner function's size
        aimed = [pooled(self.effects, signal**power) for power in (1, 2, 4)]
        aimed += [certifying, np.concatenate([certifying, spread[-1]]) / 2]
        return min(error(e, state) for e in spread), min(error(e, state) for e in aimed)


def error(effects: np.ndarray, state: qd.State) -> float:
    return 1 - fitted_fidelity(effects, state, CUTOFF)


def effects_of(protocols: list[qd.Protocol]) -> np.ndarray:
    return planned(protocols, NOISE).observe(CUTOFF, binning="fixed").effects


def main() -> None:
    points = one_bit.grid(3.2)
    coarse = one_bit.grid(3.2, 0.25)
    n = np.arange(one_bit.levels_to_displace(points, ASSUMED_LEVELS))
    contrast = 1 - 2 * NOISE.readout_error
    peers = [
        Peer(points, [NOISE.readout_error + contrast * (n % 2 == 0)]),
        Peer(coarse, [NOISE.readout_error + contrast * (n == k) for k in (*range(9), CUTOFF - 1)]),
    ]
    coupling = qd.design(max_photons=4, noise=NOISE, goal="tomography", max_angle=0.8)
    plain = qd.Homodyne(coupling).at_angles(10)
    print(f"plain homodyne takes {coupling.rounds} rounds a shot, and aimed rounds 8 with feedback")
    for name, (target, fault) in STATES.items():
        aimed = qd.aim(target, noise=NOISE)
        tests = [peer.test(target) for peer in peers]
        shots = [
            10 * qd.shots_to_certify(plain, target, 0.95, noise=NOISE, chance=0.5),
            aimed.shots,
        ]
        shots += [round(test.shots(0.95, 0.5)) for test in tests]
        print(
            f"{name}: shots that certify 0.95 half the time; plain, aimed, parity, ORENS: {shots}"
        )
        print("  1 - F from 10,000 shots; plain, aimed, parity and ORENS each spread and aimed")
        for fidelity in (1, 0.9):
            rho = fidelity * target.density_matrix(30) + (1 - fidelity) * fault.density_matrix(30)
            state = qd.as_state(rho)
            errors = [error(effects_of(protocols), state) for protocols in (plain, list(aimed))]
            for peer, test in zip(peers, tests, strict=True):
                errors += peer.errors(test, state)
            print(
                f"  | {fidelity} |", " | ".join(f"{each:.4f}" for each in errors), "|", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    with hidden_progress():
        main()
