"""Whole rounds, solved: the displacement, the interaction, the basis rotation and the window."""

from __future__ import annotations

import threading
from bisect import bisect_left
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, wraps
from itertools import takewhile
from operator import attrgetter
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np

from ..._support.messages import about
from ..._support.progress import progress_bar
from ..._support.threads import single_threaded
from ...model.cache import Arrays, cached
from ...model.instruments import LEAKED, Branch, Instrument
from ...model.interactions import Round
from ...model.noise import readout_matrix
from ..controls.events import Wait
from ..controls.hamiltonians import Step, frame_factors, placement
from ..controls.qubit_pulses import Controls
from ..controls.rounds import PlayedPart, PlayedRound, calibrated_swap, played_round
from ..devices.parameters import DeviceParameters
from .decoherence import pulse_channel, steps_unitary, weak_channels, window_channels
from .kraus import ChannelCurve, banded, completion, composed, compress, fit_curve, total_effect

MAX_PULSE_CUTOFF = 48
_CACHED_BYTES = 5e8
_FEWEST_ANGLES_TO_INTERPOLATE = 12  # clearly more than the nodes that must be solved for it
_MOST_NODES = 9
# Fixed panels of angles let all ramps share their work. Designs lie mostly in the second.
_PANEL_EDGES = (0.0, 0.14, 0.45, 0.8, 1.2, 1.6)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class RoundSolver:
    """Solves the rounds that `controls` play on `device`. Results are cached by its value.

    Attributes:
        device: The machine as it is, with any drift.
        controls: Its pulses.
        cutoff: Fock levels of the cavity.
        solver: What finds each pulse's propagator.
        covariant: Whether θ only rotates a round in phase space, so that one θ is solved for all.
        tracks_transmon: Whether a round can start outside g, as under feedback. If not, the
            reset's error is mixed into the start of every round.
    """

    device: DeviceParameters
    controls: Controls
    cutoff: int
    solver: str
    covariant: bool
    tracks_transmon: bool

    def __post_init__(self) -> None:
        if self.cutoff > MAX_PULSE_CUTOFF:
            raise ValueError(
                about(
                    "cutoff",
                    f"must be at most {MAX_PULSE_CUTOFF} at pulse level, got {self.cutoff}",
                )
            )

    @property
    def starts(self) -> range:
        """The levels that a round can start in."""
        if self.tracks_transmon:
            return range(min(self.device.levels, LEAKED + 1))
        return range(2 if self.device.initial_excitation else 1)

    def start_operators(self, start: int) -> np.ndarray:
        """From the cavity to transmon ⊗ cavity, shape (operators, states, cutoff)."""
        excited = 0.0 if self.tracks_transmon else self.device.reset_error
        shape = self.device.levels * self.cutoff, self.cutoff
        chances = {start: 1 - excited} | ({1 - start: excited} if excited else {})
        return np.array(
            [np.sqrt(p) * np.eye(*shape, -level * self.cutoff) for level, p in chances.items()],
            complex,
        )

    def instruments(
        self, settings: Sequence[Round], progress: bool | None = None
    ) -> list[Instrument]:
        """An instrument for each setting; equal settings share one object."""
        distinct = list(dict.fromkeys(settings))
        crowded = self._crowded(distinct)
        solved = {}
        with progress_bar("Solving pulses", len(distinct), progress) as advance, single_threaded():
            for setting in distinct:
                solved[setting] = _instrument(self, setting, setting in crowded)
                advance(1)
        return [solved[setting] for setting in settings]

    def unturned(self, setting: Round) -> tuple[Round, float]:
        """The setting that is solved for this one, and the θ for which K → exp(iθn) K exp(−iθn)."""
        if self.covariant and setting.theta:
            beta = complex(setting.displacement * np.exp(-1j * setting.theta))
            return replace(setting, theta=0.0, displacement=beta), setting.theta
        return setting, 0.0

    def _crowded(self, settings: Sequence[Round]) -> set[Round]:
        """The settings whose panel of angles holds so many that interpolating it pays."""
        # An idealised device's pulses are tuned for each angle apart, so they are not smooth in it.
        if self.device.is_idealised:
            return set()
        by_panel = defaultdict(list)
        for setting in settings:
            if 0 < setting.interaction.angle <= _PANEL_EDGES[-1]:
                by_panel[swap_kind(setting), _panel_of(setting.interaction.angle)].append(setting)
        return {
            setting
            for together in by_panel.values()
            if len({each.interaction for each in together}) >= _FEWEST_ANGLES_TO_INTERPOLATE
            for setting in together
        }

    def before_readout(self, setting: Round, start: int) -> np.ndarray:
        """Kraus operators from the cavity to transmon ⊗ cavity, at the start of the readout."""
        played = played_round(self.device, self.controls, setting)
        kraus = self.start_operators(start)
        if played.displacement:  # apart, since the transitions' beat counts from the interaction
            kraus = pulse_channel(self.device, played.displacement, kraus, self.solver)
        return pulse_channel(self.device, played.swap.steps + played.rotation, kraus, self.solver)

    def recorded(self) -> np.ndarray:
        """P(bit | found), indexed [found, bit]. The readout takes every level above e for e."""
        return readout_matrix(self.device.readout_error)[np.minimum(range(self.device.levels), 1)]


def _panel_of(angle: float) -> int:
    return bisect_left(_PANEL_EDGES, angle) - 1


class _SwapKind(NamedTuple):
    """What fixes an interaction's pulses, besides its angle."""

    steps: int
    reset: str


def swap_kind(setting: Round) -> _SwapKind:
    return _SwapKind(setting.interaction.steps, setting.reset)


def cached_by_size(
    most_bytes: float, size_of: Callable[[Result], int]
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """As `lru_cache`, but that the oldest results go once they all hold more than `most_bytes`.

    A result's memory grows steeply with the cutoff, so no fixed number of them would do.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        results: OrderedDict[Hashable, Result] = OrderedDict()
        lock = threading.Lock()
        held = 0

        @wraps(function)
        def lookup(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            nonlocal held
            key = args, tuple(kwargs.items())
            with lock:
                if key in results:
                    results.move_to_end(key)
                    return results[key]
            result = function(*args, **kwargs)
            with lock:
                held += 0 if key in results else size_of(result)
                results[key] = result
                while held > most_bytes:
                    held -= size_of(results.popitem(last=False)[1])
            return result

        return lookup

    return decorate


def bytes_of(instrument: Instrument) -> int:
    return _bytes_of_maps(list(instrument.kraus.values()))


@cached_by_size(_CACHED_BYTES, bytes_of)
def _instrument(solver: RoundSolver, setting: Round, interpolated: bool) -> Instrument:
    if setting.displacement:
        later = _instrument(solver, replace(setting, displacement=0j), interpolated)
        return _after(displacing(solver, setting.displacement), later)
    solved_for, theta = solver.unturned(setting)
    if theta:
        at_zero = _instrument(solver, solved_for, interpolated)
        n = np.arange(solver.cutoff)
        turn = np.exp(1j * theta * (n[:, None] - n))
        return replace(at_zero, kraus={b: turn * each for b, each in at_zero.kraus.items()})
    key = "round", solver, setting, interpolated
    kraus = _unpacked(cached(key, lambda: _packed(_solved(solver, setting, interpolated))))
    # Without feedback, `start_operators` has put the reset's error in already.
    return Instrument(
        kraus,
        reset_error=solver.device.reset_error if solver.tracks_transmon else 0.0,
        initial_excitation=solver.device.initial_excitation,
    )


def displacing(solver: RoundSolver, beta: complex) -> Instrument:
    """A round's displacement, as an instrument that records 0.

    The pulse's unitary is solved for each level of the transmon, in which the cavity turns at
    another speed. The decoherence of its time acts after it, as that of a wait.
    """
    kraus = {Branch(s, s, 0, s): np.eye(solver.cutoff)[None] for s in solver.starts}
    if beta:
        # Opposite and mirrored displacements differ in size by rounding alone.
        size = float(f"{abs(beta):.13g}")
        n = np.arange(solver.cutoff)
        turned = np.exp(1j * np.angle(beta) * (n[:, None] - n)) * _displaced(solver, size)
        wait = Wait(solver.controls.displacement_time(size))
        waits = window_channels(solver.device, (wait,), solver.cutoff, solver.solver)
        kraus = {
            Branch(start, start, 0, left): waiting @ turned[start]
            for start in solver.starts
            for left, waiting in waits[start].items()
            if len(waiting)
        }
    return Instrument(kraus, initial_excitation=solver.device.initial_excitation)


@cached_by_size(_CACHED_BYTES / 5, attrgetter("nbytes"))
def _displaced(solver: RoundSolver, beta: float) -> np.ndarray:
    """For each start, the pulse's unitary less that of a wait as long: exp(iEt) U."""
    device, cutoff = solver.device, solver.cutoff

    def compute() -> Arrays:
        steps = solver.controls.displacement(beta)
        duration = solver.controls.displacement_time(beta)
        whole = steps_unitary(device, steps, cutoff, solver.solver)
        by_level = np.einsum("lmln->lmn", whole.reshape(2 * (device.levels, cutoff)))
        unwaited = np.exp(1j * device.energies(cutoff) * duration)[:, :, None] * by_level
        return {"unitaries": unwaited[: len(solver.starts)].copy()}

    return cached(("displacement", solver, beta), compute)["unitaries"]


def _after(first: Instrument, later: Instrument) -> Instrument:
    """The round `later`, which starts in the level that `first` leaves."""
    kraus = defaultdict(list)
    for (start, _, level), earlier in first.transitions.items():
        for branch, operators in later.kraus.items():
            if branch.start == level:
                kraus[branch._replace(start=start)].append(composed(operators, earlier))
    joined = {branch: np.concatenate(each) for branch, each in kraus.items()}
    return replace(later, kraus={branch: each for branch, each in joined.items() if len(each)})


def _solved(solver: RoundSolver, setting: Round, interpolated: bool) -> dict[Branch, np.ndarray]:
    played = played_round(solver.device, solver.controls, setting)
    kraus: dict[Branch, np.ndarray] = {}
    by_start = _swapped(solver, setting.interaction.angle, swap_kind(setting), interpolated)
    for start, swapped in enumerate(by_start):
        kraus |= _branches(solver, played, start, swapped)
    return kraus


def _packed(kraus: dict[Branch, np.ndarray]) -> Arrays:
    """For the disk, without the entries that are zero in all of a branch's operators."""
    present = np.array([each.any(axis=0) for each in kraus.values()])
    entries = {str(k): each[:, present[k]] for k, each in enumerate(kraus.values())}
    return {"branches": np.array(list(kraus)), "present": present, **entries}


def _unpacked(arrays: Arrays) -> dict[Branch, np.ndarray]:
    kraus = {}
    for k, branch in enumerate(arrays["branches"].tolist()):
        entries, present = arrays[str(k)], arrays["present"][k]
        kraus[Branch(*branch)] = operators = np.zeros((len(entries), *present.shape), complex)
        operators[:, present] = entries
    return kraus


def _bytes_of_maps(maps: list[np.ndarray]) -> int:
    return sum(each.nbytes for each in maps)


@cached_by_size(_CACHED_BYTES / 2, _bytes_of_maps)
def _swapped(
    solver: RoundSolver, angle: float, kind: _SwapKind, interpolated: bool
) -> list[np.ndarray]:
    """For each start, Kraus operators from the cavity to transmon ⊗ cavity, after the interaction.

    Errors of the unitary would add up over a shot, so it is solved for every angle. The weak
    channel costs far more and matters far less, and along a ramp it is interpolated.
    """
    steps = calibrated_swap(solver.device, solver.controls, angle, *kind).steps
    curves = _curves(solver, kind, _panel_of(angle)) if interpolated else None
    weak = [curve.at(angle) for curve in curves] if curves else weak_swap(solver, angle, kind)
    unitary = steps_unitary(solver.device, steps, solver.cutoff, solver.solver)
    return [unitary @ each for each in weak]


def weak_swap(solver: RoundSolver, angle: float, kind: _SwapKind) -> list[np.ndarray]:
    steps = calibrated_swap(solver.device, solver.controls, angle, *kind).steps
    starts = list(map(solver.start_operators, solver.starts))
    return weak_channels(solver.device, steps, starts, solver.solver)


@lru_cache(maxsize=4)
def _curves(solver: RoundSolver, kind: _SwapKind, panel: int) -> list[ChannelCurve] | None:
    """The weak channel from each start, or `None` if any is not smooth enough."""
    low = _PANEL_EDGES[panel]
    high = min(_PANEL_EDGES[panel + 1], solver.controls.max_angle * kind.steps)
    solved = cache(lambda angle: weak_swap(solver, angle, kind))

    def fitted(start: int) -> ChannelCurve | None:
        return fit_curve(lambda angle: solved(angle)[start], low, high, _MOST_NODES)

    curves = list(takewhile(bool, map(fitted, solver.starts)))
    return list(filter(None, curves)) if len(curves) == len(solver.starts) else None


def _branches(
    solver: RoundSolver, played: PlayedRound, start: int, swapped: np.ndarray
) -> dict[Branch, np.ndarray]:
    """K = √P(bit | found) · frame(bit) · window(found, left) · ⟨found| rotation · swapped."""
    cutoff = solver.cutoff
    swapped = into_rotation(solver, played)[:, None] * swapped
    by_window = {}
    kraus = {}
    for bit, frame in enumerate(played.window.frames):
        parts = played.window.played(bit)
        if parts not in by_window:  # only feedback makes the window depend on the bit
            later = endings(solver, played, bit)
            by_window[parts] = {key: composed(each, swapped) for key, each in later.items()}
        turn = np.exp(1j * frame * np.arange(cutoff))[:, None]
        for (found, left), operators in by_window[parts].items():
            if len(operators) and (chance := solver.recorded()[found, bit]):
                kraus[Branch(start, found, bit, left)] = np.sqrt(chance) * turn * operators
    mending = completion(sum(map(total_effect, kraus.values()), np.zeros((cutoff, cutoff))))
    return {branch: banded(operators @ mending) for branch, operators in kraus.items()}


def into_rotation(solver: RoundSolver, played: PlayedRound) -> np.ndarray:
    """The phase factors between the interaction and the basis rotation's pulse.

    The other half of that pulse's placement is a phase of each level, which the readout loses.
    """
    device, cutoff = solver.device, solver.cutoff
    if not played.rotation:
        return np.ones(device.levels * cutoff)
    frame, pulse = played.rotation
    elapsed = sum(each.duration for each in played.swap.steps)
    return frame_factors(device, frame, cutoff) / placement(device, pulse, elapsed, cutoff)


def endings(
    solver: RoundSolver, played: PlayedRound, bit: int
) -> dict[tuple[int, int], np.ndarray]:
    """That pulse and the window, from transmon ⊗ cavity to the cavity, by (found, left)."""
    parts = played.window.played(bit)
    return _endings(solver.device, played.rotation[1:], parts, solver.cutoff, solver.solver)


@lru_cache(maxsize=8)
def _endings(
    device: DeviceParameters,
    rotation: tuple[Step, ...],
    parts: tuple[PlayedPart, ...],
    cutoff: int,
    solver: str,
) -> dict[tuple[int, int], np.ndarray]:
    identity = np.eye(device.levels * cutoff, dtype=complex)[None]
    rotated = pulse_channel(device, rotation, identity, solver)
    kraus = defaultdict(list)
    by_found = np.split(rotated, device.levels, axis=1)
    for found, by_left in enumerate(window_channels(device, parts, cutoff, solver)):
        projected = compress(by_found[found])
        for left, window in by_left.items():
            kraus[min(found, LEAKED), left].append(composed(window, projected))
    return {key: compress(np.concatenate(each)) for key, each in kraus.items()}
