"""Experiments for Zurich Instruments' LabOne Q."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...model.checks import warn
from ...model.states import StateLike
from ...pulse.device import Device
from ..export_folders import LABONEQ_EXPERIMENT, LABONEQ_SETUP
from ..exported_settings import ProtocolsLike
from ..manifest import ControllerOutput
from .laboratory import Operations, Wiring, require
from .plans import PreparationChoice, ProgramPlan, make_plan
from .programs import ControllerProgram
from .pulse_libraries import NANOSECOND, rounded_up
from .schedules import ControllerSchedule, ReadoutWindow, Stage

if TYPE_CHECKING:
    from laboneq.dsl.experiment.pulse import Pulse
    from laboneq.simple import DeviceSetup, Experiment

    from .laboneq_setup import Qccs

RESULT_MEMORY = 2**19
_LONGEST_LATENCY = 2048
_PROBED_READOUTS = 25  # results are sent on a 200 ns beat, which these meet at every offset
_ATTEMPTS = 5
_OFF_GRID = ("Overlapping HW oscillators", "minimum waveform size")


@dataclass(frozen=True, repr=False)
class LabOneQProgram(ControllerProgram):
    """What `to_laboneq` returns.

    Attributes:
        experiment: For `session.run`. Its handle is "bits", or "iq" with `save_iq`, and "herald".
            Their first axis is the shots, after one of batches if the run is split.
        setup: For `Session`: yours, unchanged, or the trial one.
    """

    experiment: Experiment
    setup: DeviceSetup

    def _files(self) -> dict[str, bytes]:
        from laboneq.serializers import to_json

        return {LABONEQ_EXPERIMENT: to_json(self.experiment), LABONEQ_SETUP: to_json(self.setup)}

    def _instructions(self) -> tuple[str, str]:
        return (
            f"{LABONEQ_EXPERIMENT}  the experiment, for laboneq.serializers.load\n"
            f"{LABONEQ_SETUP}       the setup that it was compiled for",
            "Run it, and save the results with laboneq.serializers.save.",
        )


def to_laboneq(
    protocols: ProtocolsLike,
    device: Device | Operations,
    shots: int = 1000,
    *,
    state: StateLike | None = None,
    prepare: PreparationChoice = True,
    prepare_time: float | str | None = None,
    setup: DeviceSetup | None = None,
    pulses: Mapping[str, Pulse] | None = None,
    wiring: Wiring | None = None,
    herald: bool = False,
    save_iq: bool = False,
    wait: float | str | None = None,
) -> LabOneQProgram:
    """A LabOne Q experiment over shots, settings and rounds. It needs the `laboneq` extra.

    The vendor's compiler is run, with nothing connected, to find the feedback's latency and to
    check that the rounds keep their length. A run too long for the result memory is split.

    Args:
        protocols: As for `to_qua`, but aimed ones only without feedback.
        device: A `Device`, to play our pulses, or your own `Operations`.
        shots: At each setting.
        state: What the cavity will hold. The records will have it.
        prepare: As for `to_qua`, but a function takes the `Experiment`, whose signals are named
            as the wiring's lines are.
        prepare_time: The time that is set aside for that function. It is needed if the lines'
            frequencies beat in the interaction's phase, as a flux line's always do.
        setup: Yours, calibrated, which is not changed. Without one, a trial SHFQC is made up.
        pulses: Your own, by name: "readout", "kernel", and any that `device`, `prepare` or the
            wiring name. A trial has stand-ins.
        wiring: The lines' logical signals and gains.
        herald: Read the qubit once after the preparation; `ingest` keeps the shots that find g.
        save_iq: Save each readout's I + iQ, from which `ingest` gets the bit by the threshold.
        wait: Between shots. The default is 5 cavity lifetimes, or 5 ms if that is unknown.

    Returns:
        An object with `experiment`, `setup`, `round_times`, and `save(folder)` for `ingest`.

    Example:
        >>> swap = qd.Operations(interaction=[{"sideband": "swap"}], amplitudes={0: 0, 1: 1})
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50), reset="feedback")
        >>> qd.to_laboneq(protocol, swap, shots=2000)  # doctest: +SKIP
        <LabOne Q on trial wiring: 1 × 2,000 shots, 0.832 µs a round>
    """
    require("laboneq", "laboneq")
    plan = make_plan(
        protocols,
        device,
        shots,
        state=state,
        prepare=prepare,
        prepare_time=prepare_time,
        wiring=wiring,
        herald=herald,
        save_iq=save_iq,
        wait=wait,
    )
    for protocol in plan.protocols:
        if protocol.settings() is None:
            raise ValueError(
                f"LabOne Q cannot play this {protocol.name}, whose rounds depend on the bits so "
                "far: a match answers only the latest bit, and a sequencer answers all with the "
                "same two choices of pulses; aim with feedback=False, or use to_qua"
            )
    batches, in_batch = _split(plan)

    from .laboneq_sections import Sections
    from .laboneq_setup import GRID, Qccs, trial_pulses, trial_setup

    is_trial = setup is None
    if is_trial:
        setup = trial_setup(plan)
        pulses = trial_pulses(plan) | dict(pulses or {})
    qccs = Qccs(setup, pulses or {}, plan)
    output = ControllerOutput("laboneq", plan.herald, plan.save_iq, qccs.threshold)
    latency = _latency(plan, qccs)
    for _ in range(_ATTEMPTS):
        controller = qccs.controller(latency)
        schedule = plan.schedule(controller)
        qccs.add_waveforms(schedule, plan.gains(schedule, 1.0 if is_trial else None))
        qccs.check_amplitudes(schedule)
        experiment = Sections(plan, qccs).whole_run(schedule, batches, in_batch)
        refusal = _refusal(qccs.setup, experiment)
        if refusal is None:
            manifest = plan.manifest(schedule, controller, output, batches * in_batch, is_trial)
            return LabOneQProgram(manifest, experiment, qccs.setup)
        if _is_too_short(refusal):
            latency += GRID
        elif any(words in refusal for words in _OFF_GRID) and qccs.padded_lines != set(
            qccs.signals
        ):
            qccs.padded_lines = set(qccs.signals)
        else:
            break
    raise ValueError(_explained(str(refusal), schedule))


def _split(plan: ProgramPlan) -> tuple[int, int]:
    """The count of batches and the shots in each; exactly those asked for, if few more do that."""
    readouts = sum(protocol.rounds + plan.herald for protocol in plan.protocols)
    fewest = -(-plan.shots // (RESULT_MEMORY // readouts))
    exact = (count for count in range(fewest, 2 * fewest + 1) if plan.shots % count == 0)
    batches = next(exact, fewest)
    return batches, -(-plan.shots // batches)


def _latency(plan: ProgramPlan, qccs: Qccs) -> int:
    """The least nanoseconds from a readout's end to a decision, found by asking the compiler."""
    from .laboneq_sections import Sections
    from .laboneq_setup import GRID, SHORTEST

    readout = qccs.controller(0).readout
    kicks = {"qubit": 1.0, "cavity": 1.0}

    def refusal(latency: int) -> str | None:
        decision = readout + latency
        window = ReadoutWindow(readout, (), ((), ()), decision, kicks, decision + SHORTEST)
        # Each stage is one step of the grid more than a whole number of beats.
        beat = GRID * _PROBED_READOUTS
        stage = Stage((), beat + (GRID - window.length) % beat, {}, window)
        probe = Sections(plan, qccs).timing_probe([stage] * _PROBED_READOUTS)
        return _refusal(qccs.setup, probe)

    if (reason := refusal(_LONGEST_LATENCY)) is not None:
        raise ValueError(f"LabOne Q cannot feed a bit back on this setup: {reason}")
    too_short = 0
    enough = _LONGEST_LATENCY
    while enough - too_short > GRID:
        middle = (too_short + enough) // 2
        if refusal(middle) is None:
            enough = middle
        else:
            too_short = middle
    wanted = rounded_up((plan.wiring.latency or 0.0) / NANOSECOND, GRID)
    if 0 < wanted < enough:
        warn(f"LabOne Q needs a latency of {enough} ns on this setup, so the rounds have that")
    return max(wanted, enough)


def _refusal(setup: DeviceSetup, experiment: Experiment) -> str | None:
    """Why the vendor's compiler will not take the experiment, if it will not."""
    from laboneq.core.exceptions import LabOneQException
    from laboneq.simple import compile_experiment

    try:
        with _quiet_compiler():
            compile_experiment(setup, experiment)
    except LabOneQException as error:
        return " ".join(str(error).split())
    return None


def _is_too_short(refusal: str) -> bool:
    return "does not fit" in refusal and "'user_" not in refusal


def _explained(refusal: str, schedule: ControllerSchedule) -> str:
    opening = "LabOne Q's compiler refuses the experiment: "
    if not any(word in refusal.lower() for word in ("memory", "resource", "exceed")):
        return opening + refusal[:600]
    message = opening + refusal.partition(". ")[0]
    samples: dict[str, int] = {}
    for waveform in schedule.waveforms.values():
        samples[waveform.line] = samples.get(waveform.line, 0) + len(waveform.samples)
    fullest = max(samples, key=samples.__getitem__, default=None)
    if fullest:
        message += f". Most memory goes to {schedule.stored(fullest)} {samples[fullest]:,} samples"
    return f"{message}; use a coupling with fewer distinct angles or rounds, or fewer settings"


@contextmanager
def _quiet_compiler() -> Iterator[None]:
    """Our trials make it report shifts and failures that the user's experiment does not have."""
    logger = logging.getLogger("laboneq")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
