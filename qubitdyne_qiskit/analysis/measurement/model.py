"""`Measurement`: the data, the detector that is taken for them, its errors, and the doubts.

Tomography, certificates and covariances all start from one, so none can miss a warning.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from ..._support.memory import require_memory
from ..._support.messages import about, advising
from ..._support.progress import hidden_progress, progress_bar
from ...model.checks import check_choice, noting_warnings, warn
from ...model.joint_states import check_cavities
from ...model.round_models import (
    NoExactDistribution,
    Noise,
    NoiseEstimate,
    NoiseLike,
    RoundModel,
    check_noise,
)
from ...protocols.filters import nearest_noise
from ...protocols.interface import LOG_SCORE, Protocol
from ...protocols.joint import JointNoiseLike, joint_noises
from ...protocols.previews import check_ideal_detector
from ...records.quadratures import Quadratures
from ...records.record import Record
from ..distributions import budget
from .data import (
    Data,
    Estimate,
    as_quadratures,
    checked_efficiency,
    common_state,
    listed_data,
    listed_joint_records,
)
from .diagnostics import cross_talk, warn_of_data, warn_of_other_round_time
from .exact_detector import (
    ExactObservations,
    Povm,
    fitted_povm,
    fixed_povm,
    mixes_levels,
    shared_protocol,
)
from .ideal_detector import IdealObservations
from .observations import Observations, Outcomes, Perturbation

Binning: TypeAlias = Literal["fitted", "fixed", "whole"]
"""What sorts a record's shots: the best statistic for those very shots; one that owes nothing to
them; or the bits themselves, where the records are few enough to list, and otherwise "fixed"."""

Result = TypeVar("Result")

_LOWEST_EFFICIENCY = 0.01
_AUTO = "auto"


@dataclass(frozen=True, eq=False)
class Cavity:
    """One cavity's part of a measurement.

    Attributes:
        number: Its place in the user's records.
        data: For each setting. A record has the noise that is taken for it.
        waits: For each setting, the rounds that it first waits; see `Joint.waits`.
        calibration: Where that noise comes from, if it has errors. Cavities that were given one
            object share its errors.
    """

    number: int
    data: Sequence[Data]
    waits: Sequence[tuple[float, ...]]
    calibration: NoiseEstimate | None

    @property
    def records(self) -> list[Record]:
        """The data that are not plain quadratures."""
        return [each for each in self.data if isinstance(each, Record)]


@dataclass(frozen=True, eq=False)
class Measurement:
    """Get one from `of_one_cavity` or `of_several_cavities`, which warn of its doubts.

    Attributes:
        cavities: Those that are analysed.
        detector: For records, "exact" or "ideal".
        efficiency: For the ideal detector, in place of the data's own; "auto" is the noise's.
        doubts: What speaks against the data or the detector.
        cross_talk: What `diagnostics.cross_talk` found, for several cavities.
        misfit: That of the calibrations together; see `Calibration.misfit`.
    """

    cavities: Sequence[Cavity]
    detector: str = "exact"
    efficiency: Estimate | str | None = None
    doubts: tuple[str, ...] = ()
    cross_talk: np.ndarray | None = None
    misfit: float = 0.0

    @classmethod
    def of_one_cavity(
        cls,
        data: object,
        noise: NoiseLike | None = None,
        detector: str | None = None,
        efficiency: float | str | Estimate | None = None,
    ) -> Measurement:
        """From records or quadratures, with the options of `reconstruct`."""
        listed = listed_data(data)
        records = [each for each in listed if isinstance(each, Record)]
        plain = [each for each in listed if isinstance(each, Quadratures)]
        detector = check_choice(
            "detector", detector or ("exact" if records else "ideal"), ("exact", "ideal")
        )
        if not records and (detector == "exact" or noise is not None):
            raise ValueError(
                "noise and the exact detector describe qubitdyne records, and these are plain "
                "quadratures; give them an efficiency"
            )
        if detector == "exact" and efficiency is not None:
            raise ValueError(
                about(
                    "efficiency",
                    'goes with detector="ideal"; the exact one takes its losses from noise',
                )
            )

        with noting_warnings() as doubts:
            state = common_state(records)
            if detector == "ideal":
                for each in {
                    record.protocol.representative(): record for record in records
                }.values():
                    check_ideal_detector(each.protocol, state, each.noise)
            given: Estimate | str | None = None
            if isinstance(efficiency, str):
                given = check_choice("efficiency", efficiency, [_AUTO])
            elif efficiency is not None:
                given = checked_efficiency(efficiency)
            uses_noise = detector == "exact" or given == _AUTO
            calibration = _calibration_among(records, noise) if uses_noise else None
            taken: list[Data] = [*(_under(record, noise) for record in records), *plain]
            warn_of_data([taken])
        cavity = Cavity(0, taken, [()] * len(taken), calibration)
        return cls([cavity], detector, given, tuple(doubts), misfit=_misfit([cavity]))

    @classmethod
    def of_several_cavities(
        cls, records: object, noise: JointNoiseLike, cavities: Sequence[int] | None = None
    ) -> Measurement:
        """From `JointRecord`s of one state, under the exact detector.

        Args:
            records: One or several.
            noise: For all cavities, or for each of the records'. The default is their own.
            cavities: Those to analyse; by default all.
        """
        listed = listed_joint_records(records)
        count = len(listed[0].cavities)
        numbers = check_cavities(range(count) if cavities is None else cavities, count)
        with noting_warnings() as doubts:
            joint_noises(noise, count)
            given = list(noise) if isinstance(noise, Sequence) else [noise] * count
            waits = []
            for record in listed:
                noises = [n or own.noise for n, own in zip(given, record.cavities, strict=True)]
                waits.append(record.protocol.waits(joint_noises(noises, count)))
            parts = []
            for k in numbers:
                own = [record.cavities[k] for record in listed]
                if not all(each.protocol.has_phase for each in own):
                    raise ValueError(
                        f"cavity {k} had photon counting, which has no phase; use homodyne or "
                        "heterodyne"
                    )
                calibration = _calibration_among(own, given[k])
                taken = [_under(record, given[k]) for record in own]
                parts.append(Cavity(k, taken, [each[k] for each in waits], calibration))
            warn_of_data([each.data for each in parts])
            found = None
            if len(parts) > 1 and not any(record.shared_ancilla for record in listed):
                found = cross_talk([each.records for each in parts], numbers)
        return cls(parts, doubts=tuple(doubts), cross_talk=found, misfit=_misfit(parts))

    @property
    def shots(self) -> int:
        """Of all the settings."""
        return sum(map(len, self.cavities[0].data))

    @property
    def records(self) -> tuple[Record, ...]:
        """The first cavity's, if they are under the exact detector."""
        return tuple(self.cavities[0].records) if self.detector == "exact" else ()

    @property
    def description(self) -> str:
        """The first cavity's detector, in words."""
        parts = {f"exact, under {check_noise(record.noise).description}" for record in self.records}
        if self.cavities[0].calibration is not None and parts:
            parts = {f"exact, under a calibration with {self.errors} independent errors"}
        error = self.efficiency.error if isinstance(self.efficiency, Estimate) else 0
        within = f" ± {error:.2g}" if error else ""
        for each in self.cavities[0].data[len(self.records) :]:
            parts.add(f"ideal, at efficiency {self.efficiency_of(each):.3g}{within}")
        return "; ".join(sorted(parts))

    def only(self, cavity: int) -> Measurement:
        """That of one of the cavities."""
        return replace(self, cavities=[self.cavities[cavity]], cross_talk=None)

    def with_data(self, data: Sequence[Data]) -> Measurement:
        """That of its one cavity, with other data in the place of each setting's."""
        (cavity,) = self.cavities
        return replace(self, cavities=[replace(cavity, data=data)])

    def at_gate_level(self) -> Measurement | None:
        """That of its one cavity, with each device's nearest `Noise`, if that saves work.

        It saves none where the rounds mix the levels, since the effects then cost more than the
        pulses.
        """
        has_device = any(not isinstance(record.noise, Noise) for record in self.records)
        if not has_device or any(mixes_levels(record.protocol) for record in self.records):
            return None
        records = [_under(r, nearest_noise(r.noise, r.protocol)) for r in self.records]
        return self.with_data([*records, *self.cavities[0].data[len(records) :]])

    # The effects

    def observe(self, levels: int, cavity: int = 0, binning: Binning = "fitted") -> Outcomes:
        """One cavity's shots in bins, with effects on this many Fock levels."""
        own = self.cavities[cavity]
        records = own.records if self.detector == "exact" else []
        what = f"a detector on {levels} Fock levels"
        require_memory(70 * levels**4, what, "use a lower cutoff or max_photons")

        alike: dict[tuple[Protocol, RoundModel, tuple[float, ...]], list[Record]] = {}
        for record, waits in zip(records, own.waits, strict=False):
            noise = check_noise(record.noise)
            alike.setdefault((shared_protocol(record.protocol, noise), noise, waits), []).append(
                record
            )
        povms: dict[Record, Povm] = {}
        for (protocol, noise, waits), group in alike.items():
            try:
                if binning == "fitted" and not waits and protocol.measures != LOG_SCORE:
                    povm = fitted_povm(protocol, noise, levels, group)
                else:
                    povm = fixed_povm(protocol, noise, levels, waits, binning == "whole")
            except NoExactDistribution as reason:
                raise NoExactDistribution(f'{reason}; use detector="ideal"') from None
            size = 6 * len({each.protocol for each in records}) * povm.bins.effects.nbytes
            require_memory(size, what, "use a lower cutoff or max_photons, or fewer settings")
            povms |= dict.fromkeys(group, povm)

        settings: list[Observations] = [ExactObservations(each, povms[each]) for each in records]
        for each in own.data[len(records) :]:
            efficiency = partial(self.efficiency_of, each)
            settings.append(IdealObservations(as_quadratures(each), levels, efficiency))
        return Outcomes(cavity, settings)

    def efficiency_of(self, data: Data, perturbation: Perturbation | None = None) -> float:
        """What the ideal detector takes for these data."""
        if isinstance(self.efficiency, Estimate):
            if not (perturbation and perturbation.efficiency):
                return self.efficiency.value
            return min(
                max(self.efficiency.value + perturbation.efficiency, _LOWEST_EFFICIENCY), 1.0
            )
        if isinstance(data, Quadratures):
            return data.efficiency
        if self.efficiency != _AUTO:
            return 1.0
        noise = perturbation.noise if perturbation else data.noise
        return _weak_signal_efficiency(data.protocol, check_noise(noise))

    # The errors

    @property
    def calibrations(self) -> list[NoiseEstimate]:
        """The cavities', each once."""
        by_identity = {id(each.calibration): each.calibration for each in self.cavities}
        return [each for each in by_identity.values() if each is not None]

    @property
    def errors(self) -> int:
        """How many independent errors the detector has; none if it is assumed exact."""
        of_efficiency = isinstance(self.efficiency, Estimate) and self.efficiency.error > 0
        return sum(each.directions for each in self.calibrations) + of_efficiency

    def perturbed(
        self, deviations: float, evaluate: Callable[[Perturbation], Result]
    ) -> list[tuple[Result, Result]]:
        """For each error, a result with the detector moved down and up by so many deviations."""
        results = []
        with progress_bar("Calibration's errors", 2 * self.errors) as advance, hidden_progress():
            for perturbation in self._perturbations(deviations):
                results.append(evaluate(perturbation))
                advance(1)
        return list(zip(results[::2], results[1::2], strict=True))

    def _perturbations(self, deviations: float) -> Iterator[Perturbation]:
        for calibration in self.calibrations:
            sharing = tuple(k for k, c in enumerate(self.cavities) if c.calibration is calibration)
            for steps in deviations * np.eye(calibration.directions):
                yield Perturbation(sharing, calibration.displaced(-steps))
                yield Perturbation(sharing, calibration.displaced(steps))
        if isinstance(self.efficiency, Estimate) and self.efficiency.error > 0:
            yield Perturbation((0,), efficiency=-deviations * self.efficiency.error)
            yield Perturbation((0,), efficiency=deviations * self.efficiency.error)


def _calibration_among(records: Sequence[Record], noise: NoiseLike | None) -> NoiseEstimate | None:
    """The noise if it has errors, after a look at whether it suits the records."""
    if noise is None and any(record.noise is None for record in records):
        warn(
            advising(
                "a record does not say what noise it was taken under, so none is assumed; ",
                python="give noise= (Noise() for none)",
                command="give --calibration or noise options",
            )
        )
    if not isinstance(noise, NoiseEstimate):
        return None
    warn_of_other_round_time(records, noise.noise, "the calibration's")
    displaces = any(record.protocol.measures == LOG_SCORE for record in records)
    return noise.for_displacements() if displaces else noise


def _misfit(cavities: Sequence[Cavity]) -> float:
    """The χ² divergences of independent detectors add."""
    return math.hypot(*(each.calibration.misfit for each in cavities if each.calibration))


def _under(record: Record, noise: NoiseLike | None) -> Record:
    """With this noise, or else its own, or else none."""
    model = check_noise(record.noise if noise is None else noise)
    return record if model is record.noise else replace(record, noise=model)


@lru_cache(maxsize=64)
def _weak_signal_efficiency(protocol: Protocol, noise: RoundModel) -> float:
    return min(budget.efficiency(protocol, noise=noise, cutoff=6, filter="mode_matched"), 1.0)
