"""What each noise source does, stage by stage through a round.

    stage                        function
    the displacement             played_displacement
    the interaction              played_interaction
    the cavity's decoherence     cavity_channels
    the qubit's decoherence      qubit_channel
    the basis rotation           played_rotation
    the measurement              readout_chances
    leakage to f, and its decay  Noise.leakage, and decay_of_f
    the wait before the reset    waiting_channels
    the frame change by the bit  frame_change
    the reset                    reset_transitions, and then Noise.reset_error

Aer, the trajectory kernel and the instruments are all built from these, and so is everything that
follows from an instrument. A channel is an array of Kraus operators, shape (operators, levels,
levels), the likeliest first.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .checks import read_only
from .interactions import EQUATOR, Interaction
from .noise import NoiseParameters, coherence_decay_rate, flip_probabilities, rate, readout_matrix
from .operators import phase_shift

_NEGLIGIBLE_PROBABILITY = 1e-14


def played_displacement(noise: NoiseParameters, beta: complex) -> complex:
    """A round's displacement as the machine plays it."""
    return beta * (1 + noise.displacement_error)


def played_interaction(
    noise: NoiseParameters, interaction: Interaction
) -> tuple[Interaction, float]:
    """The interaction as the machine plays it, and the angle of an RZ on the qubit after it."""
    played, phase = interaction.miscalibrated(1 + noise.coupling_error, noise.phase_offset)
    return played.with_asymmetry(noise.trotter_asymmetry), phase


def played_rotation(noise: NoiseParameters, tilt: float = EQUATOR) -> float:
    """The angle of the basis rotation as the machine plays it."""
    return -tilt * (1 + noise.rotation_error)


@lru_cache(maxsize=16)
def cavity_channels(noise: NoiseParameters, cutoff: int, duration: float) -> tuple[np.ndarray, ...]:
    """The channels that act on the cavity, one after another, over `duration` seconds."""
    channels = []
    decay = -np.expm1(-duration * rate(noise.cavity_t1))
    # Relaxation towards a thermal state is exactly pure loss followed by pure gain.
    gain = 1 + decay * noise.thermal_photons
    if decay:
        channels.append(loss_channel(1 - (1 - decay) / gain, cutoff))
    if gain > 1:
        channels.append(_gain(gain, cutoff))
    if noise.cavity_tphi is not None:
        n = np.arange(cutoff)
        coherences = np.exp(-duration / noise.cavity_tphi * (n[:, None] - n) ** 2)
        channels.append(_scaling_coherences(coherences))
    if noise.kerr or noise.detuning:
        # H/2π = Δn + (K/2) n(n − 1). Kerr and loss do not commute, and half on each side is right
        # to second order in time.
        n = np.arange(cutoff)
        frequencies = noise.detuning * n + noise.kerr / 2 * n * (n - 1)
        half = np.diag(np.exp(-1j * np.pi * frequencies * duration))
        channels = channels or [np.eye(cutoff)[None]]
        channels[0] = channels[0] @ half
        channels[-1] = half @ channels[-1]
    return tuple(read_only(channel.astype(complex)) for channel in channels)


def qubit_channel(noise: NoiseParameters, duration: float) -> np.ndarray:
    """Relaxation and dephasing of the qubit over `duration` seconds."""
    survival = np.exp(-duration * rate(noise.qubit_t1))
    coherence = np.exp(-duration * coherence_decay_rate(noise.qubit_t1, noise.qubit_t2))
    dephased = survival - coherence**2
    kraus = [
        np.diag([1, coherence]),
        np.array([[0, np.sqrt(1 - survival)], [0, 0]]),
        np.diag([0, np.sqrt(dephased if dephased > _NEGLIGIBLE_PROBABILITY else 0)]),
    ]
    return np.array([k for k in kraus if k.any()], complex)


def readout_chances(noise: NoiseParameters, cutoff: int) -> np.ndarray:
    """P(bit | found, n), indexed in the order found, bit, n, for n photons after the interaction.

    A bit is wrong with probability error + n·`readout_error_per_photon`, but the photons never take
    that above 1/2.
    """
    error = np.array(flip_probabilities(noise.readout_error))[:, None]
    wrong = error + noise.readout_error_per_photon * np.arange(cutoff)
    from_g, from_e = np.minimum(wrong, np.maximum(error, 0.5))
    return np.array([[1 - from_g, from_g], [from_e, 1 - from_e]])


def decay_of_f(noise: NoiseParameters) -> float:
    """The probability that f decays to e at the end of a round."""
    return float(-np.expm1(-noise.round_time * rate(noise.leakage_time)))


@lru_cache(maxsize=16)
def waiting_channels(noise: NoiseParameters, cutoff: int) -> dict[tuple[int, int], np.ndarray]:
    """The cavity's operators from the measurement to the reset, by (level found, level then).

    A qubit found in e turns the cavity by exp(−irn) over `excited_time`. With γ = that time/T₁, it
    decays after the fraction s of it with density γ exp(−γs), and the turn stops there:

        ρ_mn → ρ_mn ∫₀¹ γ exp(−zs) ds = ρ_mn γ (1 − exp(−z))/z,   z = γ + ir(m − n).
    """
    gamma = noise.excited_time * rate(noise.qubit_t1)
    whole_turn = phase_shift(-noise.excited_rotation, cutoff)
    channels = {
        (0, 0): np.eye(cutoff, dtype=complex)[None],
        (1, 1): np.exp(-gamma / 2) * whole_turn[None],
    }
    if gamma > _NEGLIGIBLE_PROBABILITY:
        n = np.arange(cutoff)
        z = gamma + 1j * noise.excited_rotation * (n[:, None] - n)
        channels[1, 0] = _scaling_coherences(-gamma * np.expm1(-z) / z)
    return channels


def frame_change(noise: NoiseParameters, cutoff: int) -> np.ndarray:
    """exp(+ifn), which acts on the cavity after a recorded 1."""
    return phase_shift(noise.feed_forward, cutoff)


def reset_transitions(noise: NoiseParameters, reset: str) -> np.ndarray:
    """P(bit, level left | level found), before any `reset_error`, indexed in that order."""
    recorded = readout_matrix(noise.readout_error)
    table = np.zeros((2, 2, 2))
    for (found, at_reset), waiting in waiting_channels(noise, 2).items():
        share = (abs(waiting[:, 0, 0]) ** 2).sum()
        for bit in (0, 1):
            left = at_reset ^ bit if reset == "feedback" else 0
            table[bit, left, found] += share * recorded[found, bit]
    return table


def loss_channel(probability: float, cutoff: int) -> np.ndarray:
    """Each photon is lost with this probability; operator k takes k of them."""
    chances = [_binomial(np.arange(lost, cutoff), lost, probability) for lost in range(cutoff)]
    return np.array(
        [
            np.diag(np.sqrt(chance), lost)
            for lost, chance in enumerate(chances)
            if chance.max() > _NEGLIGIBLE_PROBABILITY
        ]
    )


def _gain(gain: float, cutoff: int) -> np.ndarray:
    """A quantum-limited amplifier; operator k adds k photons."""
    chances = [_binomial(np.arange(k, cutoff), k, 1 - 1 / gain) / gain for k in range(cutoff)]
    # What would climb past the cutoff stays where it is, which keeps the trace.
    chances[0] = 1 - np.sum([np.pad(chances[k], (0, k)) for k in range(1, cutoff)], axis=0)
    return np.array(
        [
            np.diag(np.sqrt(chance), -gained)
            for gained, chance in enumerate(chances)
            if chance.max() > _NEGLIGIBLE_PROBABILITY
        ]
    )


def _binomial(n: np.ndarray, k: int, probability: float) -> np.ndarray:
    """C(n, k) pᵏ (1 − p)ⁿ⁻ᵏ."""
    from scipy.special import gammaln, xlog1py, xlogy  # slow to import, and only loss needs them

    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return np.exp(ways + xlogy(k, probability) + xlog1py(n - k, -probability))


def _scaling_coherences(factors: np.ndarray) -> np.ndarray:
    """The diagonal operators of ρ_mn → factors_mn ρ_mn, from factors = Σ weight·v v†."""
    weights, vectors = np.linalg.eigh(factors)
    threshold = min(_NEGLIGIBLE_PROBABILITY * len(factors), weights[-1] / 2)
    kept = np.flatnonzero(weights > threshold)[::-1]
    return np.array([np.diag(np.sqrt(weights[k]) * vectors[:, k]) for k in kept])


def shifts_of(channel: np.ndarray) -> list[set[int]]:
    """For each operator, the changes of the photon number that it can make."""
    return [set(np.subtract(*np.nonzero(operator)).tolist()) for operator in channel]


def adds_photons(noise: NoiseParameters) -> bool:
    """Whether the cavity's own channels can raise its photon number."""
    channels = cavity_channels(noise, 4, noise.round_time)
    return any(max(shifts) > 0 for channel in channels for shifts in shifts_of(channel))


def is_phase_insensitive(noise: NoiseParameters) -> bool:
    """Whether they commute with turns of the cavity, as they do if each operator has one shift."""
    channels = cavity_channels(noise, 4, noise.round_time)
    return all(len(shifts) == 1 for channel in channels for shifts in shifts_of(channel))
