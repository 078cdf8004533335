"""The instrument that ideal gates make under a `Noise`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from . import channels
from .checks import collecting_warnings
from .instruments import LEAKED, SHELVED, Instrument, Stages, Transitions
from .interactions import Round, Sideband, ancilla_blocks, joint_unitary
from .noise import NoiseParameters, has_sideband_faults, qubit_exposure, rate
from .operators import displacement, qubit_phase, qubit_rotation

Key = TypeVar("Key")


def gate_instrument(
    setting: Round, noise: NoiseParameters, cutoff: int, *, starts: int = 2
) -> Instrument:
    """The instrument of ideal gates under `noise`, from g and, if `starts` is 2, from e.

        K = frame(bit) · wait(found) · √P(bit | found, n) · ⟨found| R Q U |start⟩ · D(β),

    where U is the interaction, Q an operator of the qubit's decoherence and R the basis rotation.
    A qubit that is found in e leaks to f with probability `leakage`, in place of the wait and the
    reset. From f, K = D(β) and the bit is 1. `_through_f` has what a sideband adds.
    """
    interaction, offset = channels.played_interaction(noise, setting.interaction)
    blocks = ancilla_blocks(joint_unitary(interaction, cutoff), cutoff)[:, :starts]
    on_qubit = channels.qubit_channel(noise, qubit_exposure(noise))
    if setting.theta is not None:
        rotation = qubit_rotation(channels.played_rotation(noise, setting.tilt), setting.theta)
        on_qubit = rotation @ qubit_phase(offset + (setting.phase or 0.0)) @ on_qubit
    by_start = np.einsum("kfo,osmn->sfkmn", on_qubit, blocks)
    measuring = {(start, found): by_start[start, found] for start, found in np.ndindex(starts, 2)}

    has_feedback = setting.reset == "feedback"
    through_f = interaction.name == Sideband.name and has_sideband_faults(noise)
    if through_f:
        measuring = _through_f(measuring, blocks, on_qubit, interaction.angle, noise, has_feedback)
    if noise.leakage:
        measuring[LEAKED, LEAKED] = np.eye(cutoff, dtype=complex)[None]
    measuring = _without_zeros(measuring)
    if setting.displacement:
        shift = displacement(channels.played_displacement(noise, setting.displacement), cutoff)
        measuring = {key: kraus @ shift for key, kraus in measuring.items()}

    readout = _readout(noise, cutoff, has_feedback, through_f)
    rest = _after_comb(noise) if through_f else noise
    unitary = None if through_f or setting.displacement else blocks
    return Instrument(
        Stages(measuring, readout, unitary, on_qubit),
        channels.cavity_channels(rest, cutoff, noise.round_time),
        noise.reset_error,
        noise.initial_excitation,
        scrambles_in_f=noise.leakage > 0,
        decay_of_f=channels.decay_of_f(noise),
    )


@lru_cache(maxsize=16)
def _readout(noise: NoiseParameters, cutoff: int, feedback: bool, through_f: bool) -> Transitions:
    """The diagonals of frame(bit) · wait(found) · √P(bit | found, n), by (found, bit, left)."""
    amplitudes = np.sqrt(channels.readout_chances(noise, cutoff)).astype(complex)
    amplitudes[:, 1] *= channels.frame_change(noise, cutoff).diagonal()
    parts: dict[tuple[int, int, int], list[np.ndarray]] = {}
    for (found, at_reset), waiting in channels.waiting_channels(noise, cutoff).items():
        waited = np.sqrt(1 - found * noise.leakage) * waiting.diagonal(axis1=1, axis2=2)
        for bit in (0, 1):
            left = at_reset ^ bit if feedback else 0
            parts.setdefault((found, bit, left), []).append(waited * amplitudes[found, bit])
    for bit, as_from_e in enumerate(amplitudes[1, :, None]):
        parts[1, bit, LEAKED] = [np.sqrt(noise.leakage) * as_from_e]
        if through_f:
            parts[SHELVED, bit, SHELVED if feedback else 0] = [as_from_e]
    if noise.leakage:
        parts[LEAKED, 1, LEAKED] = [np.ones((1, cutoff), complex)]
    return _without_zeros({key: np.concatenate(each) for key, each in parts.items()})


def _without_zeros(operators: Mapping[Key, np.ndarray]) -> dict[Key, np.ndarray]:
    """Those that can act, under the keys that have any."""
    acting = {key: each[each.reshape(len(each), -1).any(axis=1)] for key, each in operators.items()}
    return {key: each for key, each in acting.items() if len(each)}


def _through_f(
    measuring: dict[tuple[int, int], np.ndarray],
    blocks: np.ndarray,
    on_qubit: np.ndarray,
    angle: float,
    noise: NoiseParameters,
    feedback: bool,
) -> dict[tuple[int, int], np.ndarray]:
    """A sideband's faults, which come of its swapping through f. With J_n = |n − 1⟩⟨n|:

    from g   √decay_n J_n finds f, and √dephasing_n J_n leaves e before the basis rotation;
    from e   √shelving exp(−i·shelved_rotation·n − i·shelved_kerr·n(n − 1)/2) finds f;
    from f   the round is the ordinary one from e.

    In the rest, a photon is lost with probability n·p, p = sideband_loss·T/T₁, which measures the
    qubit: U_os becomes √p·a·U_os for each of its levels o apart.
    """
    cutoff = blocks.shape[-1]
    n = np.arange(cutoff)
    decay = noise.sideband_decay * np.sin(angle * np.sqrt(n)) ** 2
    dephasing = np.minimum(noise.sideband_dephasing * n, 1 - decay)
    jumps = np.zeros((cutoff - 1, cutoff, cutoff), complex)
    jumps[n[:-1], n[:-1], n[1:]] = 1
    loss = np.minimum(n * noise.sideband_loss * noise.round_time * rate(noise.cavity_t1), 1)
    kept = np.sqrt(1 - loss)[:, None]
    lost = np.diag(np.sqrt(loss[1:]), 1)
    found_from = np.linalg.norm(on_qubit, axis=0)[..., None, None]  # √P(found | o)

    def swapped(start: int, found: int) -> np.ndarray:
        measured_by_loss = found_from[found] * (lost @ blocks[:, start])
        return np.concatenate([kept * measuring[start, found], measured_by_loss])

    faulty = {(0, SHELVED): jumps * np.sqrt(decay)}
    for found in (0, 1):
        unharmed = swapped(0, found) * np.sqrt(np.maximum(1 - decay - dephasing, 0))
        dephased = found_from[found, 1] * jumps * np.sqrt(dephasing)
        faulty[0, found] = np.concatenate([unharmed, dephased])
    if (1, 0) in measuring:
        phases = noise.shelved_rotation * n + noise.shelved_kerr * n * (n - 1) / 2
        turn = np.diag(np.exp(-1j * phases))
        faulty[1, SHELVED] = np.sqrt(noise.shelving) * np.array([kept * turn, lost @ turn])
        for found in (0, 1):
            faulty[1, found] = np.sqrt(1 - noise.shelving) * swapped(1, found)
            if feedback:
                faulty[SHELVED, found] = swapped(1, found)
    return faulty


@lru_cache(maxsize=16)
def _after_comb(noise: NoiseParameters) -> NoiseParameters:
    """With the loss that `_through_f` leaves, and as much heating as before."""
    if noise.cavity_t1 is None:
        return noise
    left = max(1 - noise.sideband_loss, 1e-6)
    with collecting_warnings():
        return replace(
            noise, cavity_t1=noise.cavity_t1 / left, thermal_photons=noise.thermal_photons / left
        )
