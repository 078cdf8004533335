"""`Calibration`: a detector's measured parameters, with their errors."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._support.display import Report, Reported, Table, data_frame, report
from ..._support.envelope import Format, Json
from ..._support.files import PathLike, atomic_write
from ..._version import __version__
from ...model.checks import (
    check_array,
    check_integer,
    check_positive,
    check_real,
    collecting_warnings,
    read_only,
)
from ...model.round_models import Noise, NoiseEstimate
from ...records.storage import whole_noise
from . import advice as wording
from .by_round import ByRound, Curve
from .coordinates import AMPLITUDE, UNCONSTRAINED_WIDTH, Coordinate, Coordinates, error_fields
from .goodness import ModelTest
from .maximising import nearest_within
from .runs import Preparation

if TYPE_CHECKING:
    import pandas

CALIBRATION = Format(
    "qubitdyne-calibration",
    "calibration",
    2,
    added={2: {"probe_photons": 0.0}},
    lowest_written=1,
    editions={2: 3},
    remedy="copy it again, or calibrate again",
)

Number: TypeAlias = float | tuple[float, float]

_LARGEST_FILE = 2**28
_UNFIXED = 0.3 * UNCONSTRAINED_WIDTH
_PART_OF_A_COMBINATION = 0.02  # of its unit vector
_STRONG_CORRELATION = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(NoiseEstimate, Reported):
    """What `calibrate` found. Give it wherever a `Noise` goes; tomography then includes its errors.

    Printing it gives the values, the test of the fit and the advice.

    Attributes:
        noise: The likeliest `Noise`.
        amplitude: The probes' true α over the stated one. The drive that makes them also displaces
            in aimed rounds, so where it was fitted, `noise.displacement_error` is this less 1.
        probe_photons: The thermal photons that the probes had. It is no property of the detector.
        names: What was fitted, in the order of `covariance`. A lifetime is fitted as its rate,
            "1/cavity_t1", and the two readout errors are "readout_error[0]" and "[1]".
        covariance: Of those, in seconds, hertz and radians, shape (len(names), len(names)).
        known: The values that were given from elsewhere, as (value, error) by those names.
        goodness: The test of whether the model fits at all: `p_value`, `rejected`, `suspect`.
        by_round: For each record, its mean signal and neighbouring rounds' correlation, with the
            model's. `plot.by_round` draws them.
        shots: In all the records.
        converged: Whether the fit reached the likelihood's maximum.
        doubts: What speaks against its records or its fit. Whatever is given it warns of these.

    Example:
        >>> probe = qd.Homodyne(qd.Coupling.constant(0.4, 3)), qd.coherent(0.5)
        >>> bits = np.random.default_rng(1).random((4000, 3)) < [0.32, 0.33, 0.34]
        >>> record = qd.Record.from_result(bits, probe[0], state=probe[1])
        >>> found = qd.calibrate(record, fit=["coupling_error"], amplitude_error=0)
        >>> found.names, round(found.errors["coupling_error"], 2)
        (('coupling_error',), 0.03)
    """

    noise: Noise
    amplitude: float
    names: tuple[str, ...]
    covariance: np.ndarray
    known: Mapping[str, tuple[float, float]]
    goodness: ModelTest
    by_round: tuple[ByRound, ...]
    shots: int
    converged: bool
    doubts: tuple[str, ...] = ()
    probe_photons: float = 0.0

    def __post_init__(self) -> None:
        covariance = check_array("covariance", self.covariance)
        object.__setattr__(self, "covariance", read_only(covariance))
        if list(self.names) != self._coordinates.names:
            raise ValueError(f"names must be parameters of Noise in their order, got {self.names}")
        if covariance.shape != (len(self.names),) * 2 or not _is_covariance(covariance):
            raise ValueError("covariance must be symmetric and positive, with a row for each name")
        if AMPLITUDE in self.names:
            object.__setattr__(self, "noise", _displacing_by(self.amplitude, self.noise))

    # Values and errors

    @property
    def values(self) -> dict[str, Number]:
        """Each fitted field of `Noise`, and the probes' own. An endless lifetime is infinite."""
        numbers = self._coordinates.numbers(self._x)
        entries = zip(self._coordinates.entries, numbers.tolist(), strict=True)
        return self._by_field([_inverse(n) if each.is_rate else n for each, n in entries])

    @property
    def errors(self) -> dict[str, Number]:
        """The standard error of each of `values`; infinite for one that the data cannot fix.

        That of a lifetime τ is τ² times its rate's, which holds while it is well below τ.
        """
        errors = []
        for each, number, error in self._rows:
            errors.append(error * _inverse(number) ** 2 if each.is_rate else error)
        return self._by_field(errors)

    @property
    def at_limits(self) -> tuple[str, ...]:
        """The `names` that ended on a limit, such as a probability of 0, with one-sided errors."""
        coordinates = self._coordinates
        room = np.minimum(self._x - coordinates.low, coordinates.high - self._x)
        return tuple(name for name, left in zip(self.names, room, strict=True) if left < 1e-12)

    @property
    def unfixed(self) -> list[dict[str, float]]:
        """The combinations that the data cannot fix.

        Each is a change of some `names`, in their units, that leaves the records as likely. Along
        it `covariance` holds only a very wide prior, a radian or a whole decay in each round.
        """
        directions = self._free_directions
        changes = self._coordinates.to_numbers() @ directions
        return [
            {
                name: float(amount)
                for name, share, amount in zip(self.names, direction, change, strict=True)
                if abs(share) > _PART_OF_A_COMBINATION
            }
            for direction, change in zip(directions.T, changes.T, strict=True)
        ]

    @property
    def advice(self) -> list[str]:
        """What to change in the laboratory, for each curable fault above three standard errors."""
        errors = {each.name: error for each, _, error in self._rows}
        excess = np.array(
            [{"excited_rotation": 1, "feed_forward": -1}.get(n, 0) for n in self.names]
        )
        if excess.any():
            errors["excited_rotation"] = math.sqrt(excess @ self.covariance @ excess)
        return wording.advice(self.noise, self._coordinates.prepared, errors)

    # As a noise with errors

    @property
    def misfit(self) -> float:
        """How far the probes are from the model, in standard deviations of one shot; 0 if they fit.

        Intervals and bounds allow for a detector that is this far off in the worst direction.
        Above 0.1 nothing is certified.
        """
        return self.goodness.misfit(self.shots)

    @property
    def directions(self) -> int:
        """How many independent errors the noise has. The probes' own are part of them."""
        return len(self._varied)

    @property
    def _varied(self) -> list[int]:
        """The coordinates that the rounds depend on."""
        return list(range(self._coordinates.noise_count))

    def for_displacements(self) -> NoiseEstimate:
        if AMPLITUDE not in self.names:
            return self
        return _WithAmplitude(**{each.name: getattr(self, each.name) for each in fields(self)})

    def displaced(self, steps: np.ndarray) -> Noise:
        """The noise at `steps` standard deviations along each principal direction of its errors.

        Past a limit, such as a negative probability, it gives the likeliest noise within the
        limits, as the fit itself would.

        Args:
            steps: Shape (directions,). Standard normal numbers give a draw from the estimate.

        Returns:
            A `Noise`; `noise` itself for no steps.

        Example:
            >>> dark = np.random.default_rng(1).random((5000, 1)) < 0.02
            >>> counting = qd.PhotonCounting(qd.Coupling([0.5]))
            >>> record = qd.Record.from_result(dark, counting, state=qd.fock(0))
            >>> found = qd.calibrate(record, fit=[], known={"readout_error": (0.02, 0.01)})
            >>> round(found.displaced(np.zeros(found.directions)).readout_error[1], 3)
            0.02
        """
        count = self.directions
        steps = check_array("steps", steps)
        if steps.shape != (count,):
            raise ValueError(f"steps must have shape ({count},), got {steps.shape}")
        varied = self._varied
        covariance = self._spread[np.ix_(varied, varied)]
        errors = np.sqrt(covariance.diagonal())
        variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        moved = self._x[varied] + errors * (axes @ (np.sqrt(abs(variances)) * steps))
        limits = self._coordinates.low[varied], self._coordinates.high[varied]
        x = self._x.copy()
        x[varied] = nearest_within(moved, np.linalg.inv(covariance), *limits)
        noise, prepared = self._coordinates.model_at(x)
        return _displacing_by(prepared.amplitude, noise) if AMPLITUDE in self.names else noise

    # Words and files

    def summary(self) -> str:
        """The values with their errors, what the data leave open, the test, and the advice.

        Returns:
            The text that printing it shows.

        Example:
            >>> dark = np.random.default_rng(1).random((5000, 1)) < 0.02
            >>> counting = qd.PhotonCounting(qd.Coupling([0.5]))
            >>> record = qd.Record.from_result(dark, counting, state=qd.fock(0))
            >>> found = qd.calibrate(record, fit=[], known={"readout_error": (0.02, 0.01)})
            >>> found.summary().splitlines()[2]
            'readout_error[1]   0.020 ± 0.010, with the value given'
        """
        return self._report()

    def to_dataframe(self) -> pandas.DataFrame:
        """`values` and `errors` for pandas, which must be installed.

        Returns:
            A row for each fitted number: "parameter", "value", "error", "unit", and in "summary"
            the printed words, which say if it is only a limit. Any doubts are a last column.

        Example:
            >>> dark = np.random.default_rng(1).random((5000, 1)) < 0.02
            >>> counting = qd.PhotonCounting(qd.Coupling([0.5]))
            >>> record = qd.Record.from_result(dark, counting, state=qd.fock(0))
            >>> found = qd.calibrate(record, fit=[], known={"readout_error": (0.02, 0.01)})
            >>> found.to_dataframe()["parameter"].tolist()
            ['readout_error[0]', 'readout_error[1]']
        """
        entries = self._coordinates.entries
        columns = {
            "parameter": [each.name.removeprefix("1/") for each in entries],
            "value": [n for each in self.values.values() for n in np.ravel(each)],
            "error": [n for each in self.errors.values() for n in np.ravel(each)],
            "unit": ["s" if each.is_rate else each.unit for each in entries],
            "summary": [self._stated(*row) for row in self._rows],
        }
        return data_frame(columns, self.doubts)

    def _report(self) -> Report:
        round_time = wording.with_unit(self.noise.round_time, "s")
        rows = [
            (each.name.removeprefix("1/"), self._stated(each, n, e)) for each, n, e in self._rows
        ]
        prepared = self._coordinates.prepared._asdict().items()
        rows += [(name, f"{n:g}, assumed exact") for name, n in prepared if name not in self.names]
        rows += [("assumed exact", held) for held in self._held()]
        rows += [("not fixed", self._combination(each)) for each in self.unfixed if len(each) > 1]
        rows += [("correlated", pair) for pair in self._correlated()]
        rows.append(("fit", str(self.goodness)))
        if self.misfit:
            rows.append(("misfit", f"{self.misfit:.2g} standard deviations a shot, allowed for"))
        width = max(19, *(len(name) + 2 for name, _ in rows))
        parts: list[Table | str] = [Table(rows, lambda name, text: f"{name:{width}}{text}")]
        if advice := self.advice:
            caution = ", to be doubted with the fit" if self.goodness.rejected else ""
            parts += [f"What to change{caution}:", Table([[a] for a in advice], "  {}".format)]
        heading = (
            f"Calibration from {self.shots:,} shots in {len(self.by_round)} records, "
            f"for a round of {round_time}"
        )
        return report(heading, *parts, doubts=self.doubts)

    def save(self, path: PathLike) -> None:
        """Write it as versioned JSON under exactly this name; `load` reads it.

        Example:
            >>> dark = np.random.default_rng(1).random((5000, 1)) < 0.02
            >>> counting = qd.PhotonCounting(qd.Coupling([0.5]))
            >>> record = qd.Record.from_result(dark, counting, state=qd.fock(0))
            >>> found = qd.calibrate(record, fit=[], known={"readout_error": (0.02, 0.01)})
            >>> found.save("detector.json")
            >>> qd.load("detector.json").noise == found.noise
            True
        """
        untested = math.isnan(self.goodness.p_value)
        content = {
            "written_by": __version__,
            "noise": self._without_amplitude.to_dict(),
            "amplitude": self.amplitude,
            "probe_photons": self.probe_photons,
            "names": self.names,
            "covariance": self.covariance,
            "known": dict(self.known),
            "goodness": asdict(self.goodness)
            | {"p_value": None if untested else self.goodness.p_value},
            "shots": self.shots,
            "converged": self.converged,
            "doubts": self.doubts,
            "by_round": [asdict(each) for each in self.by_round],
        }
        lines = [
            f"{json.dumps(key)}: {_as_json(value)}"
            for key, value in CALIBRATION.stamped(content).items()
        ]
        with atomic_write(path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())

    @property
    def _without_amplitude(self) -> Noise:
        """The noise, less what `amplitude` states already."""
        return _displacing_by(1.0, self.noise) if AMPLITUDE in self.names else self.noise

    @cached_property
    def _coordinates(self) -> Coordinates:
        fitted = [name.removeprefix("1/").partition("[")[0] for name in self.names]
        return Coordinates(self.noise, fitted, Preparation(self.amplitude, self.probe_photons))

    @cached_property
    def _x(self) -> np.ndarray:
        return self._coordinates.vector(self.noise)

    @cached_property
    def _spread(self) -> np.ndarray:
        """The covariance of x."""
        inverse = np.linalg.inv(self._coordinates.to_numbers())
        return inverse @ self.covariance @ inverse.T

    @cached_property
    def _free_directions(self) -> np.ndarray:
        """Unit columns in x, recombined so that each has a coordinate that the others lack."""
        variances, axes = np.linalg.eigh(self._spread)
        free = axes[:, variances > _UNFIXED**2]
        for column in range(free.shape[1]):
            pivot = np.argmax(abs(free[:, column]))
            leading = free[:, column] / free[pivot, column]
            free = free - np.outer(leading, free[pivot])
            free[:, column] = leading
        return free / np.linalg.norm(free, axis=0)

    @cached_property
    def _rows(self) -> list[tuple[Coordinate, float, float]]:
        """Each coordinate with its value, or rate, and the error of that."""
        free = (abs(self._free_directions) > _PART_OF_A_COMBINATION).any(axis=1)
        errors = np.where(free, np.inf, np.sqrt(self.covariance.diagonal()))
        numbers = self._coordinates.numbers(self._x)
        return list(zip(self._coordinates.entries, numbers.tolist(), errors.tolist(), strict=True))

    def _by_field(self, numbers: list[float]) -> dict[str, Number]:
        found: dict[str, Number] = {}
        for k, each in enumerate(self._coordinates.entries):
            found[each.field] = (numbers[k - 1], numbers[k]) if each.part else numbers[k]
        return found

    def _stated(self, entry: Coordinate, number: float, error: float) -> str:
        if math.isinf(error):
            return "not fixed by these data"
        if entry.field == "leakage_time" and not self._has_clear_leakage:
            return "unknown, with no clear leakage"
        if not entry.is_rate:
            text = wording.with_error(number, error, entry.unit)
        elif number > 3 * error:
            text = wording.with_error(1 / number, error / number**2, "s")
        else:
            text = f"above {wording.with_unit(1 / (number + 2 * error), 's')} (2 sigma)"
        if entry.name in self.at_limits:
            text += ", at its limit"
        return text + ", with the value given" * (entry.name in self.known)

    @property
    def _has_clear_leakage(self) -> bool:
        errors = {each.name: error for each, _, error in self._rows}
        return self.noise.leakage > 3 * errors.get("leakage", 0)

    def _held(self) -> list[str]:
        values = vars(self._without_amplitude)
        held = [
            f"{each.name}={wording.held_value(values[each.name], each.unit)}"
            for each in self.noise.parameters()
            if each.name not in self._coordinates.fields
            and each.name != "round_time"
            and (each.name in error_fields(self.noise) or values[each.name] != each.default)
        ]
        return [", ".join(held[first : first + 3]) for first in range(0, len(held), 3)]

    def _combination(self, change: Mapping[str, float]) -> str:
        moves = [f"{name} by {amount:.2g}" for name, amount in change.items()]
        return f"changing {', '.join(moves[:-1])} and {moves[-1]} together"

    def _correlated(self) -> list[str]:
        errors = np.array([error for _, _, error in self._rows])
        correlations = np.triu(self.covariance / np.outer(errors, errors), 1)
        return [
            f"{self.names[row]} and {self.names[column]}, at {correlations[row, column]:.3f}"
            for row, column in np.argwhere(abs(correlations) > _STRONG_CORRELATION)
        ]


class _WithAmplitude(Calibration):
    """For rounds that displace the cavity, to which the amplitude's error is one more."""

    @property
    def _varied(self) -> list[int]:
        return [*super()._varied, self.names.index(AMPLITUDE)]


def _displacing_by(amplitude: float, noise: Noise) -> Noise:
    with collecting_warnings():  # a measured value is no slip of units
        return replace(noise, displacement_error=amplitude - 1)


def _inverse(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf


def _is_covariance(matrix: np.ndarray) -> bool:
    if not (matrix.diagonal() > 0).all():
        return False
    errors = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(errors, errors)
    symmetric = np.allclose(correlations, correlations.T, atol=1e-6)
    return symmetric and bool((np.linalg.eigvalsh(correlations) > -1e-9).all())


def _as_json(value: object) -> str:
    return json.dumps(value, default=np.ndarray.tolist, allow_nan=False)


@dataclass(frozen=True)
class _StoredTest:
    p_value: float | None
    chi_squared: float
    degrees_of_freedom: int
    suspect: str | None
    worst_record: str


@dataclass(frozen=True)
class _StoredCurve:
    rounds: list[float]
    data: list[float]
    model: list[float]
    errors: list[float]

    def curve(self) -> Curve:
        table = check_array("by_round", astuple(self))
        if not (table[-1] > 0).all():
            raise ValueError("by_round must hold lists of one length, with positive errors")
        return Curve(*table)


@dataclass(frozen=True)
class _StoredByRound:
    label: str
    signal: _StoredCurve
    correlation: _StoredCurve


@dataclass(frozen=True)
class _StoredCalibration:
    noise: Json
    amplitude: float
    probe_photons: float
    names: tuple[str, ...]
    covariance: list[list[float]]
    known: dict[str, tuple[float, float]]
    goodness: _StoredTest
    shots: int
    converged: bool
    doubts: tuple[str, ...]
    by_round: list[_StoredByRound]


def read_calibration(path: PathLike) -> Calibration:
    """From a file of any version up to this release's."""
    with CALIBRATION.open_json(path, _LARGEST_FILE) as file:
        stored = file.header(_StoredCalibration)
        test = stored.goodness
        p_value = math.nan if test.p_value is None else check_real("p_value", test.p_value, 0, 1)
        return Calibration(
            noise=whole_noise(stored.noise, edition=2),
            amplitude=check_positive("amplitude", stored.amplitude),
            probe_photons=check_real("probe_photons", stored.probe_photons, 0, 1),
            names=stored.names,
            covariance=check_array("covariance", stored.covariance),
            known=stored.known,
            goodness=ModelTest(p_value, *astuple(test)[1:]),
            by_round=tuple(
                ByRound(each.label, each.signal.curve(), each.correlation.curve())
                for each in stored.by_round
            ),
            shots=check_integer("shots", stored.shots, 1, 2**63),
            converged=stored.converged,
            doubts=stored.doubts,
        )
