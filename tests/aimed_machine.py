"""Aimed protocols on `faulty_machine`'s machine, exactly, and with no code of the package.

It follows density matrices down the tree of bits, and effects back up. The qubit is in g, e or f
between rounds. Of a protocol it reads only the tables and the reset.
"""

from bisect import bisect_left

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import binom

G, E, F = range(3)


class AimedMachine:
    def __init__(self, machine, protocol, levels, dephasing_time=np.inf):
        self.machine, self.protocol, self.levels = machine, protocol, levels
        self.n = n = np.arange(levels)
        energies = machine.cavity_frequency * n + machine.kerr / 2 * n * (n - 1)
        half_turn = np.exp(-1j * np.pi * energies * machine.round_time)
        lost = -np.expm1(-machine.round_time / machine.lifetime)
        # The amplitudes of |n − k⟩⟨n|; more than four photons are never lost in one round.
        self.losses = [
            half_turn[: levels - k] * np.sqrt(binom.pmf(k, n[k:], lost)) * half_turn[k:]
            for k in range(5)
        ]
        self.coherences = np.exp(-machine.round_time / dephasing_time * (n[:, None] - n) ** 2)
        self.stays_in_f = np.exp(-1 / machine.rounds_in_f)
        self.rounds = len(protocol.log_scores).bit_length() - 1
        self.nodes = [self._kraus(k) for k in range(len(protocol.angles))]

    def _kraus(self, node):
        """(start, bit, left, K) for all that can happen before the cavity's loss."""
        machine, protocol, n = self.machine, self.protocol, self.n
        a = np.diag(np.sqrt(n[1:]), 1)
        beta = protocol.displacements[node] * machine.probe_gain
        shift = expm(beta * a.T - np.conj(beta) * a)
        angle = protocol.angles[node] * machine.swap_gain
        sine = np.diag(np.sin(angle * np.sqrt(n[1:])), 1)
        stays_in_e = np.append(np.cos(angle * np.sqrt(n[1:])), 1)
        swap = [
            [np.diag(np.cos(angle * np.sqrt(n))), -1j * sine.T],
            [-1j * sine, np.diag(stays_in_e)],
        ]
        axis = np.exp(1j * (protocol.thetas[node] + machine.cable_phase))
        about = np.array([[0, axis.conjugate()], [axis, 0]])
        rotation = expm(0.5j * protocol.tilts[node] * machine.rotation_gain * about)

        can_be_warm = machine.warm or machine.leaks or protocol.reset == "feedback"
        operators = [(F, 1, F, shift)] if machine.leaks else []
        for start in (G, E) if can_be_warm else (G,):
            for found in (G, E):
                kraus = (
                    rotation[found, G] * swap[G][start] + rotation[found, E] * swap[E][start]
                ) @ shift
                wrong = np.minimum(
                    machine.wrong_bit[found] + machine.wrong_bit_for_each_photon * n, 0.5
                )
                turn = np.exp(-1j * machine.turn_in_e * n * found)
                for bit in (0, 1):
                    read = (turn * np.sqrt(1 - wrong if bit == found else wrong))[:, None] * kraus
                    leaks = machine.leaks * found
                    left = int(protocol.reset == "feedback" and bit != found)
                    operators.append((start, bit, left, np.sqrt(1 - leaks) * read))
                    if leaks:
                        operators.append((start, bit, F, np.sqrt(leaks) * read))
        return operators

    def _node(self, done, history):
        return self.nodes[done if len(self.nodes) == self.rounds else 2**done - 1 + history]

    def chances(self, rho):
        """Of each string of bits. `rho` may have fewer levels, and be a stack of states."""
        pad = [(0, 0)] * (rho.ndim - 2) + [(0, self.levels - rho.shape[-1])] * 2
        rho = np.pad(rho, pad).astype(complex)
        warm = self.machine.warm
        chances = np.zeros((*rho.shape[:-2], 2**self.rounds))

        def follow(states, done, history):
            if done == self.rounds:
                chances[..., history] = np.einsum("s...nn->...", states).real
                return
            after = np.zeros((2, *states.shape), complex)
            for start, bit, left, kraus in self._node(done, history):
                after[bit, left] += kraus @ states[start] @ kraus.conj().T
            after[:, F] *= np.eye(self.levels)
            after[:, E] += (1 - self.stays_in_f) * after[:, F]
            after[:, F] *= self.stays_in_f
            decayed = np.zeros_like(after)
            for k, loss in enumerate(self.losses):
                decayed[..., : len(loss), : len(loss)] += (
                    np.outer(loss, loss.conj()) * after[..., k:, k:]
                )
            for bit in (0, 1):
                follow(self.coherences * decayed[bit], done + 1, history + bit * 2**done)

        follow(np.array([(1 - warm) * rho, warm * rho, 0 * rho]), 0, 0)
        return chances.clip(0)

    def mean_score(self):
        """Σ e_b E_b, which serves to find the hardest impostor."""

        def before(done, history):
            if done == self.rounds:
                score = np.exp(self.protocol.log_scores[history])
                return score * np.array([np.eye(self.levels)] * 3)
            decayed = np.array([before(done + 1, history + bit * 2**done) for bit in (0, 1)])
            decayed = self.coherences * decayed
            after = np.zeros(decayed.shape, complex)
            for k, loss in enumerate(self.losses):
                after[..., k:, k:] += (
                    np.outer(loss.conj(), loss) * decayed[..., : len(loss), : len(loss)]
                )
            after[:, F] = self.stays_in_f * after[:, F] + (1 - self.stays_in_f) * after[:, E]
            after[:, F] *= np.eye(self.levels)
            effects = np.zeros_like(after[0])
            for start, bit, left, kraus in self._node(done, history):
                effects[start] += kraus.conj().T @ after[bit, left] @ kraus
            return effects

        effects = before(0, 0)
        return (1 - self.machine.warm) * effects[G] + self.machine.warm * effects[E]


def hardest_impostor(mean_score, ket, fidelity):
    """The state of this fidelity, on the ket's levels, whose mean score is about the highest."""
    projector = np.outer(ket, ket.conj())

    def at(price):
        values, vectors = np.linalg.eigh(mean_score[: len(ket), : len(ket)] - price * projector)
        weights = np.exp((values - values[-1]) / 1e-5)
        return (vectors * weights / weights.sum()) @ vectors.conj().T

    return at(brentq(lambda price: np.vdot(projector, at(price)).real - fidelity, -10, 10))


def drawn_bits(chances, shots, rng):
    strings = rng.choice(len(chances), shots, p=chances / chances.sum())
    return strings[:, None] >> np.arange(len(chances).bit_length() - 1) & 1


def drawn_counts(chances, shots, runs, rng):
    """For each protocol's chances and shots. Each has one more outcome, which never occurs."""
    pairs = zip(chances, shots, strict=True)
    return np.hstack([rng.multinomial(n, np.append(p / p.sum(), 0), runs) for p, n in pairs])


def share_too_high(witness, chances, fidelity, shots, looks, runs, rng):
    """Of runs that take these shots `looks` times, and report the highest bound on the way."""
    counts = best_counts = 0
    best = np.full(runs, -np.inf)
    for _ in range(looks):
        counts = counts + drawn_counts(chances, shots, runs, rng)
        means = witness.least_means(counts).max(axis=1)
        best_counts = np.where((means > best)[:, None], counts, best_counts)
        best = np.maximum(best, means)
    # The bound rises with that mean, so a few of them tell where it crosses the fidelity.
    ranked = best_counts[np.argsort(-best)]
    return bisect_left(ranked, True, key=lambda each: witness.bound(each).lower <= fidelity) / runs
