"""Programs for Quantum Machines' OPX."""

from __future__ import annotations

import logging
import math
import pprint
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._support.messages import about
from ...model.checks import shown
from ...model.states import StateLike
from ...pulse.device import Device
from ..export_folders import QUA_SCRIPT
from ..exported_settings import ProtocolsLike
from ..manifest import ControllerOutput
from . import qua_waveforms
from .laboratory import Operations, Wiring, require
from .plans import PreparationChoice, make_plan
from .programs import ControllerProgram
from .qua_config import Config, Opx, trial_config
from .qua_script import OWN_PREPARATION, Script, ScriptWriter

if TYPE_CHECKING:
    from qm import Program

_FAILURE_NOTES = ("SERIALIZATION VALIDATION ERROR", "SERIALIZATION WAS NOT COMPLETE")
_ESCAPED_FIELDS = ("loc", "qe", "namedPulse")
_TRIAL_RANGE = 0.5
_MOST_SHOTS = 2**31 - 1


@dataclass(frozen=True, repr=False)
class QuaProgram(ControllerProgram):
    """What `to_qua` returns.

    Attributes:
        program: For `qm.execute`. It saves the stream "bits", of shape (shots, rounds of all the
            settings); "I", "Q" and the readouts' "times" likewise; and "herald", of shape
            (shots, settings).
        config: For `open_qm`: a copy of yours, with our waveforms added.
    """

    program: Program
    config: Config
    _text: str | None

    @property
    def script(self) -> str:
        """The text that made `program`: the macro `measure_cavity`, its tables and its caller.

        `save` writes it with the configuration after it.
        """
        if self._text is None:
            raise ValueError(
                "qm-qua could not write your preparation as text that gives it back; run the "
                "program from Python, or simplify that function"
            )
        return self._text

    def _files(self) -> dict[str, bytes]:
        config = pprint.pformat(_plain(self.config), width=100, compact=True, sort_dicts=False)
        return {QUA_SCRIPT: f"{self.script}\n\nconfig = {config}\n".encode()}

    def _instructions(self) -> tuple[str, str]:
        return (
            f"{QUA_SCRIPT}           the macro measure_cavity, and prog and config; never compiled",
            "Run it, and save every stream under its own name, in one .npz or HDF5 file.",
        )


def to_qua(
    protocols: ProtocolsLike,
    device: Device | Operations,
    shots: int = 1000,
    *,
    state: StateLike | None = None,
    prepare: PreparationChoice = True,
    prepare_time: float | str | None = None,
    config: Mapping[str, Any] | None = None,
    wiring: Wiring | None = None,
    herald: bool = False,
    save_iq: bool = False,
    wait: float | str | None = None,
) -> QuaProgram:
    """A QUA program that loops over shots, settings and rounds. It needs the `qua` extra.

    It is written as a commented macro, which you can also call in a program of your own. Nothing is
    connected to, and it has never been compiled. The vendor checks little offline, so the OPX's
    limits are checked here. It needs QOP 2.6.0 on an OPX+, or 3.3 on an OPX1000.

    Args:
        protocols: Homodyne, heterodyne, photon-counting or aimed ones, or (protocol, state) pairs
            as from `calibration_probes`. They need `reset="feedback"`, or a reset in the wiring.
            With `protocols + probes`, each shot plays both, and the probes are made by
            displacements whatever `state` and `prepare` are.
        device: A `Device`, to play our pulses, or your own `Operations`.
        shots: At each setting.
        state: What the cavity will hold. The records will have it.
        prepare: True displaces the cavity to `state`, which must be coherent. For any other, give
            steps such as `[{"cavity": "grape", "qubit": "grape"}]`, or a function of no arguments
            that plays it and leaves the frames as they were. False prepares nothing.
        prepare_time: That function's exact length. It is needed if the lines' frequencies beat in
            the interaction's phase, as a flux line's always do.
        config: Yours, which is copied and not changed. Without one, a trial OPX+ is made up.
        wiring: The lines' elements and gains, and the readout's names and threshold.
        herald: Read the qubit once after the preparation; `ingest` keeps the shots that find g.
        save_iq: Save each readout's I, Q and time beside its bit, by which `ingest` checks the
            threshold and the timing.
        wait: Between shots. The default is 5 cavity lifetimes, or 5 ms if that is unknown.

    Returns:
        An object with `program`, `config`, `script`, `round_times`, and `save(folder)`.

    Example:
        >>> swap = qd.Operations(interaction=[{"sideband": "swap"}], amplitudes={0: 0, 1: 1})
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50), reset="feedback")
        >>> qd.to_qua(protocol, swap, shots=2000)  # doctest: +SKIP
        <QUA on trial wiring: 1 × 2,000 shots, 0.824 µs a round>
    """
    require("qm", "qua")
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
    if plan.shots > _MOST_SHOTS:
        raise ValueError(about("shots", f"must be at most {_MOST_SHOTS:,}, QUA's largest integer"))
    is_trial = config is None
    threshold = 0.0 if is_trial and plan.wiring.threshold is None else plan.wiring.threshold
    with _reading_config():
        opx = Opx(trial_config(plan) if config is None else config, plan)
        if threshold is None or not -8 <= threshold < 8:
            raise ValueError(
                "the wiring needs the readout's threshold, in QUA's units (between -8 and 8): "
                "I above it is bit 1"
            )
        controller = opx.controller()
        clocked = plan.library.frames(controller).follow_the_clock
        opx.warn_of_early_cards()
    schedule = plan.schedule(controller)
    gains = plan.gains(schedule, _TRIAL_RANGE if is_trial else None)
    with _reading_config():
        qua_waveforms.add_waveforms(opx, schedule, gains)
        qua_waveforms.check_amplitudes(opx, schedule)
        if plan.wiring.fixed_amplitudes:
            schedule = qua_waveforms.with_fixed_amplitudes(opx, schedule)
        readout = qua_waveforms.padded_readout(opx)
        qua_waveforms.check_memory(opx, schedule, readout)
        writer = ScriptWriter(plan, schedule, opx, readout, clocked)
    script = writer.script(threshold)
    output = ControllerOutput("qua", plan.herald, plan.save_iq, threshold)
    manifest = plan.manifest(schedule, controller, output, plan.shots, is_trial)
    program, text = _built(script, plan.preparation.macro)
    return QuaProgram(manifest, program, opx.config, text)


def _built(script: Script, prepare: Callable[..., object] | None) -> tuple[Program, str | None]:
    """The vendor's object, and the script's whole text if the user's function can be written.

    Only our own code is run. The user's names and function reach it as objects, and not as text.
    """
    with _quiet_qm():
        from qm import qua

        own = _as_text(prepare, script.code.count(OWN_PREPARATION)) if prepare else ""
    before = script.opening + (own or "")
    given = {"SimpleNamespace": SimpleNamespace, OWN_PREPARATION: prepare}
    scope: dict[str, Any] = vars(qua) | script.names | given
    # The vendor's compiler cites lines, which thus have their numbers in the saved file.
    exec(compile("\n" * before.count("\n") + script.code, f"<{QUA_SCRIPT}>", "exec"), scope)
    return scope["prog"], None if own is None else before + script.code


def _as_text(prepare: Callable[..., object], calls: int) -> str | None:
    """The user's function as the vendor's serialiser writes it, or `None` if that fails."""
    from google.protobuf.json_format import MessageToDict
    from qm import generate_qua_script, qua

    with qua.program() as alone:
        prepare()
    tree = MessageToDict(alone.qua_program)
    heading = f'def {OWN_PREPARATION}():\n    """Your function, as qm-qua writes it."""'
    if not tree["script"].get("body"):
        return f"\n{heading}\n\n\n"
    saves_twice = calls > 1 and tree.get("resultAnalysis")
    if saves_twice or _needs_escapes(tree):  # it writes most names bare, and runs what it wrote
        return None
    text = generate_qua_script(alone)
    if any(note in text for note in _FAILURE_NOTES):
        return None
    code = text[text.index("from qm") : text.rindex("config = None", 0, text.rindex("loaded_"))]
    return f"{code.replace('with program() as prog:', heading, 1).rstrip()}\n\n\n"


def _needs_escapes(tree: object) -> bool:
    if isinstance(tree, dict):
        tree = [each for key, each in tree.items() if key not in _ESCAPED_FIELDS]
    if isinstance(tree, list):
        return any(map(_needs_escapes, tree))
    return isinstance(tree, str) and (not tree.isprintable() or bool(set(tree) & set("\"'\\")))


@contextmanager
def _reading_config() -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"the QUA configuration is incomplete or malformed ({error!r})") from None


@contextmanager
def _quiet_qm() -> Iterator[None]:
    """qm-qua prints a greeting when imported, and a remark when it serialises with no server."""
    names = ("qm", "qm.serialization.generate_qua_script")

    def is_news(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    for name in names:
        logging.getLogger(name).addFilter(is_news)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", category=DeprecationWarning, module=r"qm\.|marshmallow"
            )
            yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(is_news)


def _plain(value: object) -> object:
    """A configuration of nothing but Python's own types, whose text is a literal."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, str):
        return "".join(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int | float) and math.isfinite(value):
        return int(value) if isinstance(value, int) else float(value)
    raise ValueError(f"the configuration holds {shown(value)}, which is no finite number or text")
