"""Which one parameter, if it were different, would best explain a misfit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support.threads import single_threaded
from ...model.checks import collecting_warnings
from ...model.round_models import check_noise
from ...model.states import filled_levels
from ...protocols.filters import nearest_noise
from ...records.record import Record
from ..followed_rounds import levels_followed
from .coordinates import Coordinates, error_fields
from .count_residuals import Residuals, residuals_of, stacked
from .runs import Family, families_of, fitted_state, has_rounds_to_compare

NOTICEABLE_SLOPE = 10.0
"""A coordinate counts as seen by the data if a change of 0.1 is a standard deviation."""

_CONVINCING = 3.5  # standard deviations; one of 15 parameters reaches it by chance in 0.7 %
_RIVAL_MARGIN = 6.0  # of χ²
_RIVAL_SHARE = 0.1
# How far a wrong model may have pulled ρ_mn, over (ρ_mm ρ_nn)^¼. With no limit, changes that no
# state allows would explain most of any fault.
_STATE_LEEWAY = 0.05
_MOST_RIVALS = 2
_LARGEST_CUTOFF = 32
# Distinct rounds, a tenth for each repeated one, at cutoff 16: about two seconds in all.
_MOST_WORK = 90


@dataclass(frozen=True)
class Suspect:
    """A parameter that the data would change.

    Attributes:
        field: Its name.
        sigmas: By how many standard deviations the fit would gain; negative if it would be lower.
    """

    field: str
    sigmas: float

    @property
    def is_convincing(self) -> bool:
        return abs(self.sigmas) >= _CONVINCING

    def __str__(self) -> str:
        return f"a {'larger' if self.sigmas > 0 else 'smaller'} {self.field}"


def ranked_suspects(
    misses: np.ndarray, slopes: np.ndarray, coordinates: Coordinates, x: np.ndarray
) -> list[Suspect]:
    """By z = slope · misses/|slope|, both freed of all that was fitted; likeliest first."""
    found = []
    for each, value, slope in zip(coordinates.entries, x, slopes.T, strict=True):
        size = np.linalg.norm(slope)
        z = float(slope @ misses / size) if size > NOTICEABLE_SLOPE else 0.0
        room = value - each.low if z < 0 else each.high - value
        # Within its limits it can gain only χ² = z² − (|z| − reach)².
        reach = min(abs(z), room * size) if z else 0.0
        sigmas = np.copysign(np.sqrt(reach * (2 * abs(z) - reach)), z)
        found.append(Suspect(each.field, float(-sigmas if each.is_rate else sigmas)))
    return sorted(found, key=lambda each: -abs(each.sigmas))


def in_words(suspects: Sequence[Suspect]) -> str | None:
    """The likeliest and those that do nearly as well, or `None` if none is convincing."""
    if not suspects or not suspects[0].is_convincing:
        return None
    best = suspects[0].sigmas ** 2
    enough = max(best - _RIVAL_MARGIN - _RIVAL_SHARE * best, _CONVINCING**2)
    named = list(dict.fromkeys(str(each) for each in suspects if each.sigmas**2 >= enough))
    rivals = " or ".join(named[1 : 1 + _MOST_RIVALS])
    return f"{named[0]} ({abs(suspects[0].sigmas):.0f} sigma{f'; or else {rivals}' * bool(rivals)})"


def suspect(records: Sequence[Record], rho: np.ndarray) -> str | None:
    """The field of `Noise` that best explains why a fitted state does not fit its records.

    The counts of 1s and of pairs of 1s are compared with the fit's. What a nearby state could mend
    is taken out, and each parameter is tried on the rest, to first order. Under a `Device` the
    fit's counts are those of its solved rounds, and the parameters are its nearest `Noise`'s.

    Args:
        records: Those that were fitted, each with the noise that was taken for it.
        rho: The fitted density matrix.

    Returns:
        Words such as "a larger detuning (31 sigma)". `None` if no parameter convinces, or if the
        test does not apply: to phase estimation, or at great cost.
    """
    usable = [record for record in records if has_rounds_to_compare(record.protocol)]
    if not usable:
        return None
    usable = [record for record in usable if record.noise == usable[0].noise]
    model = check_noise(usable[0].noise)
    noise = nearest_noise(model, usable[0].protocol)
    state = fitted_state(rho)
    families = families_of(usable, [state] * len(usable), model)
    levels = min(len(rho), filled_levels(state.populations, 1 - 1e-4) + 2)
    cutoff = levels + max(each.headroom for each in families)
    families = _affordable(families, cutoff)
    if not families:
        return None

    # The controller sets feed_forward, and a fault of it looks like one of excited_rotation.
    coordinates = Coordinates(noise, set(error_fields(noise)) - {"feed_forward"})
    x = coordinates.vector(noise)
    with single_threaded(), collecting_warnings():
        found: list[Residuals] = []
        for family in families:
            true_maps = []
            if model is not noise:  # on the fit's own levels, where its rounds are solved already
                followed = levels_followed(family.runs[0].protocol, model, len(rho))
                true_maps = next(family.maps([model], max(followed, cutoff)))
            found += residuals_of(family, coordinates, x, cutoff, true_maps)
        misses, slopes = stacked(found)
        populations = state.density_matrix(cutoff).diagonal().real
        leeway = _STATE_LEEWAY * np.outer(populations, populations).ravel() ** 0.25
        by_state = np.vstack([each.effects for each in found]) * leeway
        axes, sizes, _ = np.linalg.svd(by_state, full_matrices=False)
    # With ρ_mn free within its leeway, the misses' variance along an axis is 1 + size².
    discount = axes * (1 - 1 / np.sqrt(1 + sizes**2))
    misses = misses - discount @ (axes.T @ misses)
    slopes = slopes - discount @ (axes.T @ slopes)
    return in_words(ranked_suspects(misses, slopes, coordinates, x))


def _affordable(families: Sequence[Family], cutoff: int) -> list[Family]:
    """As many as the time allows, spread over the list; of a long ramp, the first rounds."""
    if cutoff > _LARGEST_CUTOFF:
        return []
    budget = _MOST_WORK / max(1.0, (cutoff / 16) ** 2) / (3 if families[0].headroom else 1)
    seen: set[object] = set()
    costs = []
    for setting in families[0].settings:
        costs.append(0.1 if setting in seen else 1.0)
        seen.add(setting)
    count = min(len(families), max(2, int(budget / sum(costs))))
    rounds = int(np.searchsorted(np.cumsum(costs), budget / count)) + 1
    chosen = [families[k * len(families) // count] for k in range(count)]
    return [Family(each.settings[:rounds], each.runs) for each in chosen]
