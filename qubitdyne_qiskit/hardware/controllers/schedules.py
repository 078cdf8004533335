"""A played sequence on a controller's lines: which pulse, when, in which frame, and in which loop.

Times are whole nanoseconds. A line plays Re[amplitude · sample · exp(−i(ωt + phase))], and a shift
adds to its phase for good.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from ...model.checks import shown

_SAME_ANGLE = 1e-7


@dataclass(frozen=True)
class Tone:
    """One pulse on one line.

    Attributes:
        line: One of those of `Wiring`.
        pulse: The laboratory's name for it, or a key of `ControllerSchedule.waveforms`.
        start: From the start of its stage.
        length: How long it lasts.
        amplitude: The real factor on its samples.
        shift: Added to the line's phase just before it.
    """

    line: str
    pulse: str
    start: int
    length: int
    amplitude: float = 1.0
    shift: float = 0.0

    @property
    def end(self) -> int:
        return self.start + self.length


@dataclass(frozen=True)
class ReadoutWindow:
    """A readout and what follows it. Its times run from the readout's start.

    Attributes:
        readout: The readout's length.
        tones: Played whatever the bit: an echo, or the laboratory's reset.
        flips: Played after bit 0, and after bit 1.
        decision: Nothing depends on the bit before this time.
        kicks: What bit 1 adds to each line's phase, beyond what bit 0 does.
        length: Until the next stage.
    """

    readout: int
    tones: tuple[Tone, ...]
    flips: tuple[tuple[Tone, ...], tuple[Tone, ...]]
    decision: int
    kicks: Mapping[str, float]
    length: int


@dataclass(frozen=True)
class Stage:
    """A round, a herald or a preparation.

    Attributes:
        tones: What comes before the readout, in order.
        lead: How long that takes.
        closing: Added to each line's phase after its last tone here.
        window: A preparation has none.
    """

    tones: tuple[Tone, ...]
    lead: int
    closing: Mapping[str, float]
    window: ReadoutWindow | None = None

    @property
    def length(self) -> int:
        return self.lead + (self.window.length if self.window else 0)

    @property
    def form(self) -> object:
        """What must be the same in all the passes of a loop."""
        places = [(tone.line, tone.start, tone.length) for tone in self.tones]
        return places, self.lead, self.window

    @cached_property
    def timing(self) -> object:
        """The same, for a controller whose answer to a bit can come from a table."""
        return replace(self, window=self.window and replace(self.window, kicks={})).form

    @property
    def shifted_lines(self) -> set[str]:
        """Those whose phases it changes."""
        lines = {tone.line for tone in self.tones if tone.shift}
        lines |= {line for line, shift in self.closing.items() if shift}
        return lines | set(self.window.kicks if self.window else ())

    @property
    def shifts(self) -> list[float]:
        """Those of the tones, and then the closing ones."""
        return [*(tone.shift for tone in self.tones), *self.closing.values()]

    @property
    def all_tones(self) -> Iterator[Tone]:
        yield from self.tones
        if self.window:
            yield from (*self.window.tones, *self.window.flips[0], *self.window.flips[1])


@dataclass(frozen=True)
class Shot:
    """One setting, from the moment at which the oscillators' phases are reset.

    Attributes:
        preparation: It has no tones if the user's own code prepares the state.
        herald: A readout with no interaction, if one was asked for.
        rounds: A stage for each; with feedback, one for each node, all of one timing.
        ending: Takes back the shot's shifts, but for those that depend on its bits.
        plays_macro: Whether it starts with the user's own code.
        has_feedback: Whether the bits so far choose each round.
    """

    preparation: Stage
    herald: Stage | None
    rounds: tuple[Stage, ...]
    ending: Stage
    plays_macro: bool
    has_feedback: bool = False

    @property
    def round_count(self) -> int:
        return len(self.rounds).bit_length() if self.has_feedback else len(self.rounds)

    @property
    def duration(self) -> int:
        """Of the rounds."""
        return sum(stage.length for stage in self.rounds[: self.round_count])

    @property
    def readouts_span(self) -> int:
        """From the start of the first round's readout to that of the last's."""
        first, last = self.rounds[0], self.rounds[-1]
        return self.duration - first.lead - (last.length - last.lead)

    @property
    def stages(self) -> tuple[Stage, ...]:
        herald = (self.herald,) if self.herald else ()
        return self.preparation, *herald, *self.rounds, self.ending


@dataclass(frozen=True)
class StoredWaveform:
    """Our samples, in hertz, for a line, with the name that the device gives to the pulse."""

    line: str
    name: str
    samples: NDArray[np.complex128] = field(repr=False)


@dataclass(frozen=True)
class ControllerSchedule:
    """All the settings' shots, and the waveforms of ours that they play.

    `drift` is what each line's phase gains in an idle step of the controller's grid.
    """

    shots: tuple[Shot, ...]
    waveforms: Mapping[str, StoredWaveform]
    drift: Mapping[str, float]

    def amplitude_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        """The lowest and the highest factor on each (line, pulse)."""
        factors: dict[tuple[str, str], set[float]] = {}
        for stage in (stage for shot in self.shots for stage in shot.stages):
            for tone in stage.all_tones:
                factors.setdefault((tone.line, tone.pulse), set()).add(tone.amplitude)
        return {key: (min(each), max(each)) for key, each in factors.items()}

    def largest_amplitudes(self) -> dict[tuple[str, str], float]:
        """The largest factor, in size, on each (line, pulse)."""
        return {key: max(-low, high) for key, (low, high) in self.amplitude_ranges().items()}

    def with_tones(self, change: Callable[[Tone], Tone]) -> ControllerSchedule:
        """The same, with every tone changed."""

        def tones(given: tuple[Tone, ...]) -> tuple[Tone, ...]:
            return tuple(map(change, given))

        def stage(given: Stage) -> Stage:
            window = given.window
            if window:
                flips = (tones(window.flips[0]), tones(window.flips[1]))
                window = replace(window, tones=tones(window.tones), flips=flips)
            return replace(given, tones=tones(given.tones), window=window)

        shots = tuple(
            replace(
                shot,
                preparation=stage(shot.preparation),
                herald=stage(shot.herald) if shot.herald else None,
                rounds=tuple(map(stage, shot.rounds)),
            )
            for shot in self.shots
        )
        return replace(self, shots=shots)

    def normalised(self) -> ControllerSchedule:
        """The same, with each waveform as large as it is ever played, so that factors reach 1."""
        scales = {
            pulse: largest
            for (_, pulse), largest in self.largest_amplitudes().items()
            if pulse in self.waveforms
        }
        waveforms = {
            key: replace(self.waveforms[key], samples=scale * self.waveforms[key].samples)
            for key, scale in scales.items()
        }

        def rescaled(tone: Tone) -> Tone:
            return replace(tone, amplitude=round(tone.amplitude / scales.get(tone.pulse, 1.0), 9))

        return replace(self.with_tones(rescaled), waveforms=waveforms)

    def described(self, line: str, pulse: str) -> str:
        """For a message: one of our waveforms, or one of the laboratory's operations."""
        ours = self.waveforms.get(pulse)
        what = f"the {ours.name} pulse" if ours else f"the operation {shown(pulse)}"
        return f"{what} on the {line} line"

    def stored(self, line: str) -> str:
        """In words, which of our waveforms take most of this line's memory."""
        lengths = Counter[str]()
        counts = Counter[str]()
        for waveform in self.waveforms.values():
            if waveform.line == line:
                lengths[waveform.name] += len(waveform.samples)
                counts[waveform.name] += 1
        if not lengths:
            return f"the operations of the {line} line"
        name = max(lengths, key=lengths.__getitem__)
        return f"the pulses of the {line} line, with {counts[name]} forms of the {name} pulse,"


def wrapped(angles: float | NDArray[np.float64]) -> NDArray[np.float64]:
    """The same angles within one turn. Its seam is far from the multiples of π/2 that recur."""
    seam = 3.0
    return np.round((np.asarray(angles) + seam) % (2 * np.pi) - seam, 9)


# Which rounds and settings of a schedule one loop can play, and the tables that it then reads.


@dataclass(frozen=True)
class RoundLoop:
    """Stages of one form, in a loop over rounds inside a loop over settings.

    In setting s and round k, shift j is `shifts[k, j] + setting_shifts[s, j]`. The amplitude of
    tone j is `amplitudes[k, j]`, or in a block of one round `setting_amplitudes[s, j]`.

    Attributes:
        stages: Those of the first setting.
        shifts: Shape (rounds, shifts), in the order of `Stage.shifts`.
        setting_shifts: Shape (settings, shifts).
        amplitudes: Shape (rounds, tones).
        setting_amplitudes: Shape (settings, tones).
    """

    stages: tuple[Stage, ...]
    shifts: NDArray[np.float64]
    setting_shifts: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    setting_amplitudes: NDArray[np.float64]

    def pulses(self, tone: int) -> list[str]:
        """What this tone plays in each round."""
        return [stage.tones[tone].pulse for stage in self.stages]


@dataclass(frozen=True)
class SettingLoop:
    """Consecutive settings that one loop plays, since they differ only in its tables."""

    settings: int
    preparation: RoundLoop
    herald: RoundLoop | None
    rounds: tuple[RoundLoop, ...]
    ending: RoundLoop
    plays_macro: bool


def group_of(shots: Sequence[Shot]) -> SettingLoop:
    blocks = [_block(alike) for alike in zip(*map(stage_runs, shots), strict=True)]
    preparation, *rounds, ending = blocks
    herald = rounds.pop(0) if shots[0].herald else None
    return SettingLoop(len(shots), preparation, herald, tuple(rounds), ending, shots[0].plays_macro)


def stage_runs(
    shot: Shot, form: Callable[[Stage], object] = lambda stage: stage.form
) -> list[tuple[Stage, ...]]:
    """The shot's stages, with consecutive rounds of one form together."""
    herald = [(shot.herald,)] if shot.herald else []
    rounds = [tuple(run) for _, run in groupby(shot.rounds, key=form)]
    return [(shot.preparation,), *herald, *rounds, (shot.ending,)]


def _block(by_setting: Sequence[tuple[Stage, ...]]) -> RoundLoop:
    stages = by_setting[0]
    shifts = _shifts(stages)
    first_rounds = [run[0] for run in by_setting]
    setting_shifts = wrapped(_shifts(first_rounds) - shifts[0])
    return RoundLoop(stages, shifts, setting_shifts, _amplitudes(stages), _amplitudes(first_rounds))


def share_a_loop(first: Shot, other: Shot) -> bool:
    """Whether two settings differ only as a `RoundLoop`'s tables can."""
    if first.plays_macro != other.plays_macro or _outline(first) != _outline(other):
        return False
    for ours, theirs in zip(stage_runs(first), stage_runs(other), strict=True):
        difference = _shifts(theirs) - _shifts(ours)
        if not is_constant(wrapped(difference - difference[0])):
            return False
        if len(ours) > 1 and not np.allclose(_amplitudes(ours), _amplitudes(theirs), 0, 1e-9):
            return False
    return True


def _outline(shot: Shot) -> list[object]:
    return [(stage.form, [tone.pulse for tone in stage.tones]) for stage in shot.stages]


def _shifts(stages: Sequence[Stage]) -> NDArray[np.float64]:
    return np.array([stage.shifts for stage in stages], float)


def _amplitudes(stages: Sequence[Stage]) -> NDArray[np.float64]:
    return np.array([[tone.amplitude for tone in stage.tones] for stage in stages], float)


def is_constant(table: NDArray[np.float64]) -> bool:
    """Whether every row is the first, to well below what a controller resolves."""
    return bool(np.all(abs(table - table[0]) < _SAME_ANGLE))
