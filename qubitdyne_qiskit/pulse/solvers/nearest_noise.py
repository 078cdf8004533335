"""The gate-level noise that stands in for a device."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.checks import collecting_warnings
from ...model.interactions import Round
from ...model.noise import rate
from ...model.round_models import Noise
from ..controls.rounds import readout_window, turning_speeds
from ..devices.parameters import DECOHERENCE, TWO_PI
from .solved_rounds import RoundSolver


def nearest_noise(solver: RoundSolver, settings: Sequence[Round]) -> Noise:
    """From the device's timing and lifetimes; a drift's effects are read off one solved round.

    `solver` is the device's, with a small cutoff.
    """
    device = solver.device
    controls = solver.controls
    rotated = any(setting.theta is not None for setting in settings)
    window = readout_window(device, controls, rotated, settings[0].reset)
    counts = Counter(setting.interaction for setting in settings)
    swap_time = sum(count * controls.interaction_time(each) for each, count in counts.items())
    # A drift of the lines does not change how long the pulses are.
    rotation_time = controls.device.pulse_time(device.rotation_time) if rotated else 0.0
    before_readout = swap_time / len(settings) + rotation_time
    displacing = sum(controls.displacement_time(s.displacement) for s in settings) / len(settings)
    round_time = displacing + before_readout + window.duration
    # A comb undoes the Kerr phase of all but the displacement.
    cancelled = controls.cancels_kerr * (1 - displacing / round_time)
    fields = {name: getattr(device, name) for name in DECOHERENCE}

    in_g, in_e = window.turns
    after_zero, after_one = window.frames
    turn = -(in_g + after_zero)  # exp(−i·turn·n) in a round that finds g
    excited_rotation = in_g - in_e
    excited_time = window.duration
    if device.compensation == "echo":
        # Either outcome is in e for half the window. A decay then turns the cavity by up to
        # `reach`, one way or the other, and under feedback the π pulse then excites the qubit.
        decays = rate(device.qubit_t1) * window.duration / 2
        reach = np.diff(turning_speeds(controls))[0] * window.duration / 2
        dephasing = rate(device.cavity_tphi) + decays * (1 - np.sinc(reach / np.pi)) / round_time
        fields["cavity_tphi"] = 1 / dephasing if dephasing else None
        if settings[0].reset == "feedback":
            fields["reset_error"] = min(device.reset_error + decays, 1.0)
        excited_time = 0.0

    drift = _drift(solver, settings)
    with collecting_warnings():  # a device's own fields have been checked, and these follow
        return Noise(
            **fields,
            round_time=round_time,
            qubit_time=before_readout / 2,
            kerr=device.kerr - controls.device.kerr * cancelled,
            detuning=device.detuning + (turn + drift.turn) / (TWO_PI * round_time),
            excited_rotation=excited_rotation + drift.excited_rotation,
            excited_time=excited_time,
            feed_forward=after_one - after_zero,
            coupling_error=max(drift.coupling_error, -1.0),
            phase_offset=drift.phase_offset,
            rotation_error=max(drift.rotation_error, -1.0),
        )


class _Errors(NamedTuple):
    """Coherent errors of one round, as `Noise` names them; `turn` is 2π·detuning·round_time."""

    turn: float = 0.0
    excited_rotation: float = 0.0
    coupling_error: float = 0.0
    phase_offset: float = 0.0
    rotation_error: float = 0.0


def _drift(solver: RoundSolver, settings: Sequence[Round]) -> _Errors:
    """The errors of the middle angle's round on the machine as it is, less those as it was."""
    device = solver.device
    swaps = sorted(
        (s for s in settings if s.interaction.angle and not s.interaction.starts_on_equator),
        key=lambda setting: setting.interaction.angle,
    )
    if not swaps or not (device.tuned_for or device.qubit_detuning):
        return _Errors()
    setting = Round(swaps[len(swaps) // 2].interaction, 0.0, reset=swaps[0].reset)
    now = device.noiseless.quietly(detuning=0.0)
    then = now.before_drift.quietly(qubit_detuning=0.0)
    errors_now = _errors(replace(solver, device=now), setting)
    errors_then = _errors(replace(solver, device=then), setting)
    changes = np.subtract(errors_now, errors_then)
    return _Errors(*np.angle(np.exp(1j * changes)).tolist())


def _errors(solver: RoundSolver, setting: Round) -> _Errors:
    """Read them off the two lowest levels of K± = exp(−i·turn±·n)(C ± exp(−iδ)S)/√2."""
    (instrument,) = solver.instruments([setting], progress=False)
    plus, minus = (instrument.transitions[0, bit, 0][0, :2, :2] for bit in (0, 1))
    chances = [abs(each[0, 0]) ** 2 for each in (plus, minus)]
    turns = [-np.angle(each[1, 1] / each[0, 0]) for each in (plus, minus)]
    taken = plus[0, 0].conj() * plus[0, 1] - minus[0, 0].conj() * minus[0, 1]  # exp(−iδ) sin φ
    kept = np.hypot(abs(plus[1, 1]), abs(minus[1, 1]))
    angle = setting.interaction.angle
    return _Errors(
        turn=turns[0],
        excited_rotation=turns[1] - turns[0],
        coupling_error=np.arctan2(abs(taken), kept) / abs(angle) - 1,
        phase_offset=-np.angle(taken * np.sign(angle)),
        rotation_error=np.arccos(np.clip(chances[0] - chances[1], -1, 1)) / (np.pi / 2) - 1,
    )
