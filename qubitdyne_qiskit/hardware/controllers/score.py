"""A played sequence brought down to a controller's lines: which pulse, when, and in which frame.

Times are whole nanoseconds. A line plays Re[amplitude · sample · exp(−i(ωt + phase))], and a shift
adds to its phase for good.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...model.checks import shown


@dataclass(frozen=True)
class Tone:
    """One pulse on one line.

    Attributes:
        line: One of those of `Wiring`.
        pulse: The laboratory's name for it, or a key of `Score.waveforms`.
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
class Window:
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
    window: Window | None = None

    @property
    def length(self) -> int:
        return self.lead + (self.window.length if self.window else 0)

    @property
    def form(self) -> object:
        """What must be the same in all the passes of a loop."""
        places = [(tone.line, tone.start, tone.length) for tone in self.tones]
        return places, self.lead, self.window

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
        rounds: A stage for each.
        ending: Takes back the shot's shifts, but for those that depend on its bits.
    """

    preparation: Stage
    herald: Stage | None
    rounds: tuple[Stage, ...]
    ending: Stage

    @property
    def stages(self) -> tuple[Stage, ...]:
        herald = (self.herald,) if self.herald else ()
        return self.preparation, *herald, *self.rounds, self.ending


@dataclass(frozen=True)
class Waveform:
    """Our samples, in hertz, for a line, with the name that the device gives to the pulse."""

    line: str
    name: str
    samples: NDArray[np.complex128] = field(repr=False)


@dataclass(frozen=True)
class Score:
    """All the settings' shots, and the waveforms of ours that they play."""

    shots: tuple[Shot, ...]
    waveforms: Mapping[str, Waveform]

    def largest_amplitudes(self) -> dict[tuple[str, str], float]:
        """The largest factor, in size, on each (line, pulse)."""
        largest: dict[tuple[str, str], float] = {}
        for shot in self.shots:
            for stage in shot.stages:
                for tone in stage.all_tones:
                    key = (tone.line, tone.pulse)
                    largest[key] = max(largest.get(key, 0.0), abs(tone.amplitude))
        return largest

    def shifted_lines(self) -> list[str]:
        """Those whose phases ever change."""
        lines: set[str] = set()
        for stage in (stage for shot in self.shots for stage in shot.stages):
            lines |= {tone.line for tone in stage.tones if tone.shift}
            lines |= {line for line, shift in stage.closing.items() if shift}
            lines |= set(stage.window.kicks if stage.window else ())
        return sorted(lines)

    def normalised(self) -> Score:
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

        def tones(given: tuple[Tone, ...]) -> tuple[Tone, ...]:
            return tuple(
                replace(tone, amplitude=round(tone.amplitude / scales.get(tone.pulse, 1.0), 9))
                for tone in given
            )

        def stage(given: Stage) -> Stage:
            window = given.window
            if window:
                flips = (tones(window.flips[0]), tones(window.flips[1]))
                window = replace(window, tones=tones(window.tones), flips=flips)
            return replace(given, tones=tones(given.tones), window=window)

        shots = tuple(
            Shot(
                stage(shot.preparation),
                stage(shot.herald) if shot.herald else None,
                tuple(map(stage, shot.rounds)),
                shot.ending,
            )
            for shot in self.shots
        )
        return Score(shots, waveforms)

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
