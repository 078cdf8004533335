"""The rounds that a controller can play: any displacement, a partial SWAP, and any rotation.

Where they depend on the bits, there is one for each *node*: the round after the bits b_0 … b_{k−1}
is node 2^k − 1 + Σ b_j 2^j. One loop plays all nodes from tables, so they get one timing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...circuits.building import assemble
from ...protocols.interface import Protocol
from ...pulse.controls.events import FrameChange, Play
from ..sequence import Apply, SequenceRound, sequence_of
from .laboratory import Wiring
from .pulse_libraries import NEXT_TO_NOTHING, LibraryEvent

MAX_ROUNDS_IN_ALL = 200_000
_SWAPS = ("partial_swap", "sideband", "trotter_swap")
_LEAST_ANGLE = 1e-4
_NEARLY_SILENT = 1e-3  # hertz


def check_playable(protocols: Sequence[Protocol]) -> None:
    for protocol in protocols:
        if any(each.interaction.starts_on_equator for each in protocol.outline()):
            raise _unplayable(protocol)
    rounds = sum(each.rounds if each.settings() else 2**each.rounds - 1 for each in protocols)
    if rounds > MAX_ROUNDS_IN_ALL:
        raise ValueError(
            f"the settings have {rounds:,} rounds in all, and a program takes "
            f"{MAX_ROUNDS_IN_ALL:,}; make several programs"
        )


def _unplayable(protocol: Protocol) -> ValueError:
    return ValueError(
        f"a controller's program cannot play {protocol.name}: its rounds are any displacement, a "
        "partial SWAP and a basis rotation, as in homodyne, heterodyne, photon counting and aimed "
        "protocols; export it as OpenQASM"
    )


def rounds_of(protocol: Protocol, wiring: Wiring) -> tuple[SequenceRound, ...]:
    """One for each round, or with feedback for each node."""
    # Only the gates' names and parameters are read, and no cutoff changes those.
    rounds = sequence_of(assemble(protocol, None, 2)).rounds
    if protocol.settings() is None:
        bits = [each.measure.bit for each in rounds]
        rounds = tuple(
            _with_every_pulse(played.given({bits[j] for j in range(done) if history >> j & 1}))
            for done, played in enumerate(rounds)
            for history in range(2**done)
        )
    for played in rounds:
        names = [step.name for step in gates_of(played)]
        names = names[1:] if names[:1] == ["displacement"] else names
        if not names or names[0] not in _SWAPS or names[1:] not in ([], ["r"]):
            raise _unplayable(protocol)
        if played.reset == "unconditional" and not wiring.reset:
            raise ValueError(
                f'this {protocol.name} has reset="unconditional", for which a controller has no '
                'pulse of ours; give it reset="feedback", or name your own reset in the wiring'
            )
    return rounds


def gates_of(played: SequenceRound) -> list[Apply]:
    return [step for step in played.before if isinstance(step, Apply)]


def _with_every_pulse(played: SequenceRound) -> SequenceRound:
    """A node that displaces or swaps nothing gets that pulse too, with no amplitude to speak of."""
    gates = gates_of(played)
    for place, gate in enumerate(gates):
        if gate.name in _SWAPS and abs(gate.parameters[0]) < _LEAST_ANGLE:
            gates[place] = replace(gate, parameters=(_LEAST_ANGLE, *gate.parameters[1:]))
    if all(gate.name != "displacement" for gate in gates):
        gates.insert(0, Apply("displacement", (NEXT_TO_NOTHING, 0.0), ()))
    return replace(played, before=tuple(gates))


def of_one_length(
    nodes: Sequence[Sequence[LibraryEvent]], cavity_offset: float
) -> list[list[LibraryEvent]]:
    """The nodes' events, with each of our pulses as long as it is at any node.

    Only a displacement and a flux pulse vary. The qubit is in g before both, so the silence goes
    there, with the frame change that keeps the cavity, at `cavity_offset` hertz, at rest.
    """
    plays = [[each for each in events if isinstance(each, Play)] for events in nodes]
    lengths = [max(play.duration for play in alike) for alike in zip(*plays, strict=False)]
    padded: list[list[LibraryEvent]] = []
    for events in nodes:
        longest = iter(lengths)
        padded.append([])
        for event in events:
            if isinstance(event, Play):
                duration = next(longest, event.duration)
                silence = duration - event.duration
                padded[-1].append(FrameChange(cavity=-2 * np.pi * cavity_offset * silence))
                padded[-1].append(_after_silence(event, duration))
            else:
                padded[-1].append(event)
    return padded


def _after_silence(play: Play, duration: float) -> Play:
    samples = {}
    for line, own in play.samples.items():
        added = round(len(own) * duration / play.duration) - len(own)
        samples[line] = np.pad(own if own.any() else own + _NEARLY_SILENT, (added, 0))
    return Play(play.name, duration, samples)
