"""A rough idea of how long a sweep will take, before it starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..model.checks import collecting_warnings
from .settings import CouplingTable
from .setups import Setup
from .sweep_points import Point

_ESTIMATED_POINTS = 24
_USUAL_DESIGN_ROUNDS = 80
# Seconds on one core of an ordinary machine, each to within a factor of a few.
_A_RUN = 0.025
_BUILDING_A_ROUND = 1e-4
_SOLVING_A_SETTING = 2.0
_A_FIT = 0.1
# These are for each Fock level.
_A_DESIGN = 0.2
_EXACT_ROUND = 3e-5
_SHOT_ROUND_ON_AER = 1.2e-6
_SHOT_ROUND_DENSE = 1.5e-8
_SHOT_ROUND_SPARSE = 2e-9


def describe(points: Sequence[Point], missing: Sequence[Point]) -> str:
    """One line: how many points there are, and what those still to do will cost."""
    if not missing:
        return f"{len(points):,} points, all done"
    step = len(missing) // _ESTIMATED_POINTS | 1  # odd, so as to meet both values of a short axis
    sample = missing[::step]
    seconds = len(missing) * sum(map(rough_seconds, sample)) / len(sample)
    cost = f"roughly {_in_words(seconds)} on one core"
    return f"{len(points):,} points, {len(missing):,} to do: {cost}"


def _in_words(seconds: float) -> str:
    for size, unit in ((3600, "h"), (60, "min")):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def rough_seconds(point: Point) -> float:
    """What one point costs; 0 for one that will fail at once."""
    try:
        with collecting_warnings():
            setup = point.setup()
            is_first = point.labels["repeat"] == 0
            return sum(_seconds_of(cavity, setup.count, is_first) for cavity in setup.cavities)
    except (ValueError, TypeError):
        return 0.0


def _seconds_of(setup: Setup, count: int, is_first_repeat: bool) -> float:
    """For one cavity, at `count` settings."""
    designed = setup.settings.design is not None
    if designed:  # finding its length would be the whole work
        usual = {"design": None, "coupling": CouplingTable(rounds=_USUAL_DESIGN_ROUNDS)}
        setup = replace(setup, settings=setup.settings.model_copy(update=usual))
    settings = setup.settings
    levels = settings.cutoff or setup.state.cutoff
    rounds = setup.protocols[0].outline()
    if settings.backend == "aer":
        a_shot_round = _SHOT_ROUND_ON_AER
    elif settings.device or not rounds[0].interaction.conserves_excitations:
        a_shot_round = _SHOT_ROUND_DENSE
    else:
        a_shot_round = _SHOT_ROUND_SPARSE
    a_round = _BUILDING_A_ROUND + levels * settings.shots * a_shot_round
    if settings.analysis.exact:
        a_round += levels * _EXACT_ROUND
    seconds = count * (_A_RUN + len(rounds) * a_round)
    if settings.analysis.tomography:
        seconds += _A_FIT * (1 + (levels / 16) ** 4)
    # The repeats find their design and their solved pulses in a cache.
    if is_first_repeat and designed:
        seconds += levels * _A_DESIGN
    if is_first_repeat and settings.device:
        seconds += count * len(set(rounds)) * _SOLVING_A_SETTING
    return seconds
