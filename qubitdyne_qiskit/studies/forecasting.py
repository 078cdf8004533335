"""`forecast`: what each way of measuring a state would cost on one machine."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support.display import Report, Reported, Table, data_frame, report
from .._support.progress import hidden_progress, progress_bar
from .._support.threads import single_threaded
from ..analysis import quantities
from ..analysis.aiming import one_bit
from ..analysis.aiming.aim import aim, own_interaction
from ..analysis.certification.certify import pure_target
from ..analysis.certification.one_cavity import assumed_levels, needed_levels
from ..analysis.certification.planning import OutOfReach, planned, shots_to_certify
from ..analysis.design.designing import angle_limit, design
from ..analysis.measurement.effects import lowest_levels
from ..analysis.tomography.cutoffs import BestFit
from ..analysis.tomography.objectives import Likelihood
from ..model.checks import check_real, collecting_warnings, noting_warnings
from ..model.interactions import INTERACTIONS, Round
from ..model.noise import qubit_exposure
from ..model.operators import to_vector
from ..model.parameters import WINDOW
from ..model.round_models import Noise, NoiseLike, RoundModel, check_noise, own_angle_limit
from ..model.states import State, StateLike, filled_levels
from ..protocols.filters import nearest_noise
from ..protocols.interface import Protocol
from ..protocols.swaps import Homodyne
from ..pulse.device import Device

if TYPE_CHECKING:
    import pandas

PLAIN = "plain homodyne"
AIMED = "aimed, no feedback"
ADAPTIVE = "aimed, feedback"
PARITY = "displaced parity"

_CONFIDENCE = 0.95
_CHANCE = 0.9
_SHOTS_TO_FIT = 10_000
_FITS = 8
_LIFETIMES_TO_COOL = 5
_FEWEST_ANGLES = 5
_LARGEST_CUTOFF = 32
_A_TIE = 1.2


class Cost(NamedTuple):
    """A row of the table; `forecast` documents it."""

    rounds: int
    duration: float
    fitted_fidelity: float
    shots: float
    minutes: float


@dataclass(frozen=True, repr=False)
class Forecast(Reported):
    """What `forecast` returns. Printing it gives the table, and says which method is quickest.

    Attributes:
        rows: By the method's name.
        state: Its label.
        fidelity: The one to be certified.
        wait: Between shots, in seconds.
        doubts: What speaks against the machine's description.
    """

    rows: Mapping[str, Cost]
    state: str
    fidelity: float
    wait: float
    doubts: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        """How each method compares with displaced parity, in words."""
        minutes = {name: row.minutes for name, row in self.rows.items()}
        if not minutes:
            return "No method can certify this fidelity on this machine."
        parity = minutes.pop(PARITY, math.inf)
        if not minutes:
            return "Displaced parity is better here: no other method can certify this fidelity."
        best = min(minutes, key=minutes.__getitem__)
        gain = parity / minutes[best]
        if math.isinf(gain):
            return f"The quickest is {best}. Displaced parity cannot certify this fidelity."
        if gain < 1 / _A_TIE:
            return (
                f"Displaced parity is better here: {_rounded(1 / gain)} times sooner than {best}."
            )
        margin = f"{_rounded(gain)} times sooner than" if gain > _A_TIE else "as soon as"
        said = f"The quickest is {best}: it certifies {margin} displaced parity."
        if slower := [name for name, each in minutes.items() if each > _A_TIE * parity]:
            said += f" Parity is better than {' and than '.join(slower)}."
        return said

    def to_dataframe(self) -> pandas.DataFrame:
        """The table for pandas, which must be installed.

        Returns:
            A row for each "method" that can certify the fidelity, with the fields of `rows`. Any
            doubts are a last column.
        """
        columns = {
            name: [getattr(row, name) for row in self.rows.values()] for name in Cost._fields
        }
        return data_frame({"method": list(self.rows), **columns}, self.doubts)

    def _report(self) -> Report:
        rows = []
        for name in (PLAIN, AIMED, ADAPTIVE, PARITY):
            cells = ["-"] * 3 + ["no bound", "-"]
            if row := self.rows.get(name):
                cells = [str(row.rounds), f"{1e6 * row.duration:.3g}", f"{row.fitted_fidelity:.3f}"]
                cells += [_rounded(row.shots), _rounded(row.minutes)]
            rows.append([name, *cells])
        legend = (
            f"Fitted F is the mean fidelity of a fit to {_SHOTS_TO_FIT:,} shots. The shots and "
            f"minutes certify {self.fidelity:g} at 95 % confidence in nine runs of ten, with a "
            f"wait of {1e3 * self.wait:.3g} ms after each shot. All is for a perfect state and a "
            "detector that is known exactly, with ideal gates under the machine's noise."
        )
        header = ("", "rounds", "shot, µs", "fitted F", "shots", "minutes")
        table = Table(rows, ("{:20}" + 5 * "{:>11}").format, header)
        return report(f"Forecast for {self.state}", table, self.verdict, legend, doubts=self.doubts)


def _rounded(number: float) -> str:
    """To two digits."""
    return f"{float(f'{number:.2g}'):,.12g}"


def forecast(
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    fidelity: float = 0.95,
    wait: float | str | None = None,
    rounds: int = 8,
    reset: str = "unconditional",
    max_angle: float | str | None = None,
) -> Forecast:
    """The cost of measuring a state by plain homodyne, by aimed rounds, and by displaced parity.

    Parity gets perfect pulses, and the best shares of the best displacements. It suffers the
    readout's errors, and the cavity's and the qubit's decoherence while they interact. That lasts
    1/(2χ) on a `Device` of fixed frequency, and otherwise the `qubit_time` of a round.

    Args:
        state: A pure state, with a cutoff of at most 32.
        noise: A `Noise`, `Calibration`, `Device` or `Operations`. A device is taken as its
            `nearest_noise`, and a calibration as exact.
        fidelity: The one to be certified.
        wait: From the end of a shot until the next state is ready, in seconds or as text such as
            "2 ms". The default is five times `cavity_t1`, or none if that is not given.
        rounds: Of the aimed protocols. Plain homodyne takes as many as `design` gives it.
        reset: As for `Homodyne`.
        max_angle: A limit on φ, in radians, besides the device's own.

    Returns:
        A table to print, which takes about a minute to make. Its `verdict` says which method is
        quickest. Its `rows` are "plain homodyne", "aimed, no feedback", "aimed, feedback" and
        "displaced parity", less any that cannot certify the fidelity. Each has `rounds`; a shot's
        `duration` in seconds; the mean `fitted_fidelity` of a fit to 10,000 shots; and the `shots`
        in all and the `minutes` that certify the fidelity in nine runs of ten.

    Example:
        >>> qd.forecast(qd.fock(1), rounds=2, wait="1 ms").verdict
        'The quickest is aimed, ... times sooner than displaced parity...'
    """
    target = pure_target(state)
    if target.cutoff > _LARGEST_CUTOFF:
        raise ValueError(
            f"{target.label} needs {target.cutoff} Fock levels, and a forecast can have "
            f"{_LARGEST_CUTOFF}; use design and shots_to_certify"
        )
    fidelity = check_real("fidelity", fidelity, 0.3, 0.999)
    with noting_warnings() as doubts:
        model = check_noise(noise)
    limit = min(angle_limit(max_angle), own_angle_limit(noise, model))
    typical = INTERACTIONS[model.interaction](min(limit, 0.4))
    nearest = model.gate_level([Round(typical, 0.0, reset=reset)])
    if wait is None:
        wait = _LIFETIMES_TO_COOL * (nearest.cavity_t1 or 0.0)
    pause = check_real("wait", WINDOW.up_to(100).read("wait", wait))
    job = _Job(target, model, nearest, fidelity, pause)

    def aimed(feedback: bool) -> Cost:
        protocols = aim(
            target,
            noise=noise,
            rounds=rounds,
            feedback=feedback,
            fidelity=fidelity,
            reset=reset,
            max_angle=max_angle,
        )
        return job.of_protocols(protocols, nearest_noise(model, protocols[0]))

    methods: dict[str, Callable[[], Cost]] = {
        AIMED: partial(aimed, False),
        ADAPTIVE: partial(aimed, True),
        PLAIN: partial(job.of_plain_homodyne, limit, reset),
        PARITY: job.of_parity,
    }
    rows = {}
    with progress_bar("Forecast", len(methods)) as advance, hidden_progress(), single_threaded():
        for name, method in methods.items():
            # The table says all that their warnings would.
            with collecting_warnings(), suppress(OutOfReach):
                rows[name] = method()
            advance(1)
    return Forecast(rows, target.label, fidelity, pause, tuple(doubts))


@dataclass(frozen=True)
class _Job:
    target: State
    model: RoundModel
    nearest: Noise
    fidelity: float
    wait: float

    def of_plain_homodyne(self, limit: float, reset: str) -> Cost:
        largest = None if math.isinf(limit) else limit
        coupling = design(
            self.target, noise=self.nearest, goal="tomography", max_angle=largest, reset=reset
        )
        angles = max(filled_levels(self.target.populations, 0.99) + 1, _FEWEST_ANGLES)
        protocol = Homodyne(coupling, interaction=own_interaction(self.nearest), reset=reset)
        return self.of_protocols(protocol.at_angles(angles), self.nearest)

    def of_protocols(self, protocols: Sequence[Protocol], noise: Noise) -> Cost:
        each = shots_to_certify(
            protocols, self.target, self.fidelity, _CONFIDENCE, noise=noise, chance=_CHANCE
        )
        measurement = planned(list(protocols), noise)
        levels = assumed_levels(None, needed_levels(self.target), measurement.records)
        effects = measurement.observe(levels, binning="fixed").effects
        rounds = protocols[0].rounds
        return self._cost(rounds, rounds * noise.round_time, effects, each * len(protocols))

    def of_parity(self) -> Cost:
        interacting = qubit_exposure(self.nearest)
        duration = self.nearest.round_time
        # A flux-tuned qubit can be moved to whatever χ suits it.
        if isinstance(self.model, Device) and self.model.kind != "flux":
            in_g, in_e = np.diff(self.model.energies(2)[:2])[:, 0]
            duration -= 2 * interacting  # which is the swap's pulses; see `nearest_noise`
            interacting = np.pi / abs(in_g - in_e)
            duration += interacting + 2 * self.model.rotation_time
        test = one_bit.best_parity(self.target, self.fidelity, self.nearest, interacting)
        return self._cost(1, duration, test.effects, test.shots(_CONFIDENCE, _CHANCE))

    def _cost(self, rounds: int, duration: float, effects: np.ndarray, shots: float) -> Cost:
        fitted = fitted_fidelity(effects, self.target, self.target.cutoff + 1)
        return Cost(rounds, duration, fitted, math.ceil(shots), shots * (duration + self.wait) / 60)


def fitted_fidelity(effects: np.ndarray, state: State, levels: int) -> float:
    """The mean over some runs of the likeliest state's fidelity to the true one, for one POVM."""
    effects = lowest_levels(effects, levels)
    chances = np.maximum(effects @ to_vector(state.density_matrix(levels)), 0)
    fidelities = []
    for counts in np.random.default_rng(0).multinomial(
        _SHOTS_TO_FIT, chances / chances.sum(), _FITS
    ):
        fit = BestFit.of(Likelihood.stacked([(effects[counts > 0], counts[counts > 0])]))
        fidelities.append(quantities.fidelity(fit.rho, state))
    return float(np.mean(fidelities))
