"""The usual measurements, to compare with: displace the cavity, and read one bit.

Displaced parity samples the Wigner function. The displaced test of one photon number is ORENS, of
Krisnanda et al., arXiv:2403.03080. Each is given its best chance: the shots are shared among a grid
of displacements so as to maximise the growth G of `certification/scores.py`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import rel_entr

from ...model.channels import readout_chances
from ...model.noise import coherence_decay_rate, rate
from ...model.operators import displacement, to_matrix, to_vector
from ...model.round_models import Noise
from ...model.states import State, filled_levels
from ..certification.one_cavity import needed_levels, projector
from ..certification.planning import fewest_shots
from ..certification.premises import wider
from ..certification.scores import RUNS_TO_FORECAST, Claim, Scores, best_scores

_SPACING = 0.125
_BEYOND_THE_STATE = 0.5
_POWERS = (2, 8, 32)
_MOST_STEPS = 600
_RAREST = 1e-9
_NEGLIGIBLE_SHARE = 1e-3  # of the largest


def grid(radius: float, spacing: float = _SPACING) -> np.ndarray:
    """The displacements α within a disc."""
    axis = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
    points = (axis[:, None] + 1j * axis).ravel()
    return points[abs(points) <= radius]


def levels_to_displace(points: np.ndarray, levels: int) -> int:
    """Enough for the highest of `levels`, at the farthest point."""
    return math.ceil((levels**0.5 + abs(points).max() + 1.5) ** 2)


def parity_readings(noise: Noise, wait: float, levels: int) -> np.ndarray:
    """P(bit 0 | n) after two perfect π/2 pulses, between which each photon turns the qubit by π.

    A photon that is lost after the share s of the wait has turned it by πs only. With γ = wait/T₁,
    each multiplies the qubit's coherence by

        z = −exp(−γ) + ∫₀¹ γ exp((iπ − γ)s) ds = −exp(−γ) + γ(1 + exp(−γ))/(γ − iπ).
    """
    gamma = wait * rate(noise.cavity_t1)
    by_photon = -np.exp(-gamma) + gamma * (1 + np.exp(-gamma)) / (gamma - 1j * np.pi)
    contrast = np.exp(-wait * coherence_decay_rate(noise.qubit_t1, noise.qubit_t2))
    contrast *= 1 - 2 * noise.initial_excitation
    in_g = (1 + contrast * (by_photon ** np.arange(levels)).real) / 2
    from_g, from_e = readout_chances(noise, levels)[:, 0]
    return in_g * from_g + (1 - in_g) * from_e


def displaced(readings: np.ndarray, points: np.ndarray, levels: int) -> np.ndarray:
    """The effects of bit 0, D(α) diag(P(0 | n)) D(α)†, in a row for each point α."""
    shifts = np.array([displacement(point, len(readings))[:levels] for point in points])
    return to_vector((shifts * readings) @ shifts.conj().swapaxes(1, 2))


class OneBitTest(NamedTuple):
    """Settings in their best shares, as one POVM like `Outcomes.effects`, with its best scores."""

    effects: np.ndarray
    scores: Scores
    claim: Claim

    @classmethod
    def best(cls, effects: np.ndarray, claim: Claim) -> OneBitTest:
        """From the effect of bit 0 at each setting that there is to choose."""
        shares = _best_shares(effects, claim)
        kept = shares > _NEGLIGIBLE_SHARE * shares.max()
        both = np.array([effects[kept], np.eye(len(claim.projector)).ravel() - effects[kept]])
        pooled = np.concatenate(both * shares[kept, None] / shares[kept].sum())
        return cls(pooled, best_scores(pooled, claim), claim)

    def shots(self, confidence: float, chance: float) -> float:
        """In all, after which the target has been certified with this chance."""
        chances = np.maximum(self.effects @ to_vector(self.claim.projector), 0)

        def evidence(shots: float) -> float:
            rng = np.random.default_rng(0)
            runs = rng.multinomial(math.ceil(shots), chances / chances.sum(), RUNS_TO_FORECAST)
            return float(np.quantile(runs @ self.scores.logs, 1 - chance))

        return fewest_shots(evidence, -math.log(1 - confidence))


def best_parity(target: State, fidelity: float, noise: Noise, wait: float) -> OneBitTest:
    """With the wait of `parity_readings`, against impostors of no more photons than ours face."""
    levels = wider(needed_levels(target))
    points = grid(filled_levels(target.populations, 0.99) ** 0.5 + _BEYOND_THE_STATE)
    readings = parity_readings(noise, wait, levels_to_displace(points, levels))
    claim = Claim(projector(target, levels), fidelity)
    return OneBitTest.best(displaced(readings, points, levels), claim)


def _best_shares(effects: np.ndarray, claim: Claim) -> np.ndarray:
    """By the minimax theorem, the best G is the least over impostors σ of max_i KL_i(σ).

    The q-norm stands for that maximum, and its slopes KL_i^(q − 1) are the shares. An impostor is
    σ = AA†, whose first column holds √F₀·ψ, and whose rest is any matrix orthogonal to ψ.
    """
    levels = len(claim.projector)
    basis = np.linalg.eigh(claim.projector)[1]
    fixed = np.outer(basis[:, -1], np.eye(levels)[0]) * claim.fidelity**0.5
    others = basis[:, :-1] * (1 - claim.fidelity) ** 0.5
    p = (effects @ to_vector(claim.projector)).clip(_RAREST, 1 - _RAREST)
    shares = np.ones(len(p))

    def log_norm(x: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        size = np.linalg.norm(x)
        factor = fixed + others @ (x / size).view(complex).reshape(-1, levels)
        q = (effects @ to_vector(factor @ factor.conj().T)).clip(_RAREST, 1 - _RAREST)
        divergences = np.maximum(rel_entr(p, q) + rel_entr(1 - p, 1 - q), 0)
        relative = divergences / divergences.max()
        shares[:] = relative ** (power - 1)
        slopes = shares / (shares @ divergences) * (q - p) / (q * (1 - q))
        pull = (2 * others.conj().T @ to_matrix(slopes @ effects) @ factor).view(float).ravel()
        value = math.log(divergences.max()) + math.log(shares @ relative) / power
        return value, (pull - (pull @ x) * x / size**2) / size

    x = np.random.default_rng(0).normal(size=2 * levels * (levels - 1))
    for power in _POWERS:
        limits = {"maxiter": _MOST_STEPS, "ftol": 1e-12, "gtol": 1e-8}
        x = minimize(log_norm, x, (power,), jac=True, method="L-BFGS-B", options=limits).x
    log_norm(x, power)
    return shares
