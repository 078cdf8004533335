"""The calibrations behind several cavities' noises, and how their errors move those noises."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..model.round_models import Noise, NoiseEstimate, NoiseLike
from ..protocols.joint import JointNoiseLike, joint_noises
from ..records.record import Record
from .measured_data import warn_of_other_round_time


def noise_for_each(noise: JointNoiseLike, cavities: int) -> list[NoiseLike | None]:
    """What was given for each cavity, checked, with a calibration left as it is."""
    joint_noises(noise, cavities)
    return list(noise) if isinstance(noise, Sequence) else [noise] * cavities


class CavityCalibrations:
    """Cavities that were given the same calibration share its errors, and move together.

    Attributes:
        distinct: The calibrations, each once.
        of_cavity: For each cavity, the place of its own in `distinct`; `None` if it has none.
    """

    def __init__(self, given: Sequence[NoiseLike | None]) -> None:
        by_identity = {id(each): each for each in given if isinstance(each, NoiseEstimate)}
        places = {identity: place for place, identity in enumerate(by_identity)}
        self.distinct = list(by_identity.values())
        self.of_cavity = [places.get(id(each)) for each in given]

    @property
    def errors(self) -> int:
        """How many independent errors they have."""
        return sum(each.directions for each in self.distinct)

    def warn_of_other_round_times(self, records: Sequence[Sequence[Record]]) -> None:
        """Against each cavity's records."""
        for place, calibration in enumerate(self.distinct):
            pairs = zip(records, self.of_cavity, strict=True)
            sharing = [each for own, its_place in pairs if its_place == place for each in own]
            warn_of_other_round_time(sharing, calibration.noise, "the calibration's")

    def moved(self, deviations: float) -> Iterator[dict[int, Noise]]:
        """For each error in turn, down and then up: the new noise of each cavity that it moves."""
        for place, calibration in enumerate(self.distinct):
            sharing = [k for k, own in enumerate(self.of_cavity) if own == place]
            for steps in deviations * np.eye(calibration.directions):
                yield dict.fromkeys(sharing, calibration.displaced(-steps))
                yield dict.fromkeys(sharing, calibration.displaced(steps))
