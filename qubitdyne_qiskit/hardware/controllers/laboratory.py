"""What a laboratory tells us about its controller: its wiring and operations, and their file."""

from __future__ import annotations

import dataclasses
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from ..._support.envelope import check_version
from ..._support.files import PathLike
from ..._support.messages import about, verbatim
from ..._support.text import read_json, read_toml
from ...model.checks import (
    check_array,
    check_choice,
    check_complex,
    check_integer,
    check_real,
    shown,
    warn,
)
from ...model.parameters import check_angle, check_seconds, parse_frequency
from ...model.round_models import Apparatus, Noise, NoiseLike, as_noise
from ...readers.formats.npy import read_array
from ..manifest import doubts_of

if TYPE_CHECKING:
    from laboneq.dsl.experiment.pulse import Pulse
    from laboneq.simple import DeviceSetup


Steps: TypeAlias = Sequence[Mapping[str, str]]
"""Operations in turn. A step maps lines to the names that they play, all starting together."""

AngleTable: TypeAlias = Mapping[float, float]
"""A value at each of some angles φ, joined by straight lines."""
VERSION = 2
_KEYS = ("version", "config", "setup", "pulses", "prepare", "wiring", "operations")
_MAX_BYTES = 200_000_000
_LARGE_TURN_LEFT = 0.1
_NUMBERED_TABLES = (
    "analog_inputs",
    "analog_outputs",
    "crosstalk",
    "digital_inputs",
    "digital_outputs",
    "fems",
    "upconverters",
    "RF_inputs",
    "RF_outputs",
)
_SERIALISERS_MODULE = "laboneq.serializers.implementations."
_PLAIN_SERIALISERS = {"DeviceSetupSerializer", "NumpyArraySerializer"}


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """Where our lines are in a QUA configuration or a LabOne Q setup, and how the qubit is read.

    The lines are "qubit" (g-e), "ef", "cavity", "sideband" (g1-f0), "flux" and "readout", and for
    LabOne Q "acquire". Each drive is tuned to its transition with the qubit in g and the cavity
    empty. Times are in seconds, or text such as "300 ns".

    Attributes:
        lines: The element, or the logical signal's path, of each line that has another name there.
            Any further line is for your own preparation and reset.
        gains: For a `Device`'s pulses: the hertz of drive for a volt (QUA), or for an amplitude of
            1 (LabOne Q), on each line. On the qubit's that is the Rabi frequency.
        phases: For those pulses too: the radians to add to each line's phase, against its cables.
        readout: The name of the readout pulse.
        weights: The names of the integration weights. QUA: ("cos", "sin", "minus_sin") by default,
            or QuAM's ("iw1", "iw2", "iw3"); for one input, two names. LabOne Q: ("kernel",).
        threshold: I above this is bit 1. LabOne Q's default is that of the setup.
        latency: From the readout's end to the first pulse that may depend on it. LabOne Q's
            compiler tells the least. QUA's default ends 300 ns after the demodulation.
        reset: Your unconditional reset, as steps such as `[{"ef": "x180"}, {"dump": "f0g1"}]`.
        strict_timing: Whether QUA's compiler must refuse to add gaps, which would turn the frames.
        waveform_memory: The samples that a QUA core may hold, counting I and Q apart.
        fixed_amplitudes: Whether QUA gets a waveform for each amplitude. That takes memory, and
            spares the scaling in real time, which can open a gap before a pulse.

    Example:
        >>> wiring = qd.Wiring(lines={"qubit": "q1.xy"}, gains={"qubit": "400 MHz"}, threshold=1e-4)
        >>> wiring.gains
        {'qubit': 400000000.0}
    """

    lines: Mapping[str, str] = field(default_factory=dict)
    gains: Mapping[str, float] = field(default_factory=dict)
    phases: Mapping[str, float] = field(default_factory=dict)
    readout: str = "readout"
    weights: Sequence[str] | None = None
    threshold: float | None = None
    latency: float | None = None
    reset: Steps = ()
    strict_timing: bool = True
    waveform_memory: int = 2**16
    fixed_amplitudes: bool = False

    def __post_init__(self) -> None:
        gains = _mapping("gains", self.gains)
        phases = _mapping("phases", self.phases)
        checked: dict[str, object] = {
            "phases": {line: check_angle("a phase", phase) for line, phase in phases.items()},
            "lines": _names("lines", self.lines),
            "gains": {line: _gain(line, gain) for line, gain in gains.items()},
            "readout": _name("readout", self.readout),
            "reset": check_steps("reset", self.reset),
            "waveform_memory": check_integer("waveform_memory", self.waveform_memory, 1, 2**40),
        }
        if self.weights is not None:
            checked["weights"] = _listed_names("weights", self.weights)
        if self.threshold is not None:
            checked["threshold"] = check_real("threshold", self.threshold)
        if self.latency is not None:
            checked["latency"] = check_time("latency", self.latency, 1e-4)
        for name in ("strict_timing", "fixed_amplitudes"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be true or false, got {shown(getattr(self, name))}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True)
class Operations(Apparatus):
    """A laboratory's own calibrated operations, by name, to play in place of a `Device`'s pulses.

    A name is that of an element's operation (QUA) or a key of `pulses` (LabOne Q). The lines are
    those of `Wiring`. A round is the interaction, R(−π/2, θ), the readout and the reset. Then the
    cavity's frame changes by exp(icn), with c = `turn` after bit 0 and c = `turn` − 2πχt +
    `feed_forward` after bit 1. The time t runs from mid-rotation to mid-reset.

    They also serve as the `noise` of `design`, `preview` and `run`. No controller then gives the
    times, so the round's length and t are the `round_time` and `excited_time` of their own `noise`.

    Attributes:
        interaction: The steps that make exp(−iφ(aσ₊ + a†σ₋)), such as
            `[{"sideband": "swap"}, {"ef": "x180"}]`. They use the sideband, flux or cavity line.
        amplitudes: For each φ, the factor on the amplitude of the `scaled` operations.
        scaled: Their names. The default is those of the first step.
        rotation: R(π/2, 0), on the qubit's line.
        flip: R(π, 0), for the feedback reset. Scaled by t/π, it is an aimed round's R(−t, θ).
        displacement: D(`alpha`), on the cavity's line, for coherent states and aimed rounds.
        alpha: What `displacement` makes of the vacuum at full amplitude and zero phase.
        chi: The cavity's frequency falls by this from g to e, in hertz or as text.
        phase: The quadrature that is read at θ = 0, if uncorrected; a number, or one for each φ.
        turn: The frame change after every round; a number, or one for each φ.
        feed_forward: What must be added to the change that χ explains, after bit 1. In these three,
            a lone angle may be text, such as "5deg".
        noise: What the records should expect. It gets the round's true length, and as its
            `feed_forward` the −2πχt + `feed_forward` that is played. Unless it has them already,
            it gets t as `excited_time`, and an `excited_rotation` that this exactly undoes.

    Example:
        >>> operations = qd.Operations(
        ...     interaction=[{"sideband": "swap"}, {"ef": "x180"}],
        ...     amplitudes={0: 0, 0.2: 0.35, 0.6: 1.1},
        ...     chi="120 kHz",
        ... )
        >>> operations.scaled
        ('swap',)
    """

    interaction: Steps
    amplitudes: AngleTable
    scaled: Sequence[str] = ()
    rotation: str = "x90"
    flip: str = "x180"
    displacement: str = "displace"
    alpha: complex = 1.0
    chi: float = 0.0
    phase: float | AngleTable = 0.0
    turn: float | AngleTable = 0.0
    feed_forward: float = 0.0
    noise: NoiseLike | None = None
    _doubts: tuple[str, ...] = field(default=(), init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        interaction = check_steps("interaction", self.interaction)
        lines = {line for step in interaction for line in step}
        if not lines & {"sideband", "flux", "cavity"}:
            raise ValueError('interaction must play on the "sideband", "flux" or "cavity" line')
        played = {name for step in interaction for name in step.values()}
        scaled = _listed_names("scaled", self.scaled) or tuple(interaction[0].values())
        if unknown := set(scaled) - played:
            raise ValueError(f"scaled names {shown(min(unknown))}, which is not in the interaction")
        if not check_complex("alpha", self.alpha):
            raise ValueError("alpha must not be 0")
        checked: dict[str, object] = {
            "interaction": interaction,
            "amplitudes": _table("amplitudes", self.amplitudes),
            "scaled": scaled,
            "alpha": check_complex("alpha", self.alpha),
            "chi": _frequency("chi", self.chi),
            "feed_forward": check_angle("feed_forward", self.feed_forward),
            "noise": None if self.noise is None else as_noise(self.noise),
            "_doubts": doubts_of(self.noise),
        }
        for name in ("rotation", "flip", "displacement"):
            checked[name] = _name(name, getattr(self, name))
        for name in ("phase", "turn"):
            value = getattr(self, name)
            is_table = isinstance(value, Mapping | list | tuple)
            checked[name] = _table(name, value) if is_table else check_angle(name, value)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def max_angle(self) -> float:
        """The largest φ in the table of `amplitudes`."""
        return max(self.amplitudes)

    def expected_noise(self) -> Noise:
        for doubt in self._doubts:
            warn(doubt)
        noise = as_noise(self.noise)
        if self.chi and not noise.excited_time:
            warn(
                "the operations' noise has no excited_time, so chi is taken to turn the cavity for "
                f"the whole round_time, {noise.round_time * 1e6:.4g} µs; give both, since the cost "
                "of a wrong bit depends on that turn"
            )
        excited_time = noise.excited_time or (noise.round_time if self.chi else 0.0)
        return self.timed_noise(noise.round_time, excited_time)

    def turn_after_one(self, excited_time: float) -> float:
        """In e the cavity gains exp(+2πiχtn), which this frame change takes back."""
        return self.feed_forward - 2 * np.pi * self.chi * excited_time

    def timed_noise(self, round_time: float, excited_time: float) -> Noise:
        """Their `noise`, in a round with these times."""
        noise = as_noise(self.noise)
        turn = self.turn_after_one(excited_time)
        changes = {"round_time": round_time, "feed_forward": turn}
        if not noise.excited_rotation and not noise.feed_forward:
            changes["excited_rotation"] = turn
        elif abs(math.remainder(noise.excited_rotation - turn, 2 * np.pi)) > _LARGE_TURN_LEFT:
            warn(
                f"after bit 1 the program plays a feed_forward of {turn:.2f} rad, and the noise "
                f"has excited_rotation {noise.excited_rotation:.2f}; the records will expect the "
                "difference. excited_rotation is the whole turn, with the part that chi explains"
            )
        if not noise.excited_time:
            changes["excited_time"] = excited_time
        return noise.replace(**changes)


def looked_up(name: str, table: float | AngleTable, angle: float) -> float:
    """The table's value at this φ. What was not calibrated is not guessed."""
    if not isinstance(table, Mapping):
        return table
    angles = list(table)
    if not angles[0] - 1e-9 <= angle <= angles[-1] + 1e-9:
        raise ValueError(
            f"the coupling has the angle {angle:.4g}, and the table of {name} runs from "
            f"{angles[0]:.4g} to {angles[-1]:.4g}; extend the table, or change the coupling"
        )
    return float(np.interp(angle, angles, list(table.values())))


def check_time(name: str, value: object, longest: float) -> float:
    """Seconds, from a number or from text with a unit."""
    seconds = check_seconds(name, value)
    if not 0 <= seconds <= longest:
        raise ValueError(
            about(
                name,
                f"must be between 0 and {longest:g} s, got {seconds:g}; a bare number is in "
                'seconds, or write a unit, as in "300 ns"',
            )
        )
    return seconds


def check_steps(name: str, steps: object) -> tuple[dict[str, str], ...]:
    listed = [steps] if isinstance(steps, Mapping) else steps
    if not isinstance(listed, list | tuple) or not all(
        isinstance(step, Mapping) and step for step in listed
    ):
        raise TypeError(
            f'{name} must be a list of steps, such as [{{"qubit": "x180"}}], got {shown(steps)}'
        )
    return tuple(_names(name, step) for step in listed)


def _mapping(name: str, value: object) -> Mapping[object, object]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict, got {shown(value)}")
    return value


def _name(what: str, value: object) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError(f"{what} must be a name, got {shown(value)}")
    return value


def _names(what: str, value: object) -> dict[str, str]:
    pairs = _mapping(what, value).items()
    return {_name(f"a line in {what}", k): _name(f"{what}[{shown(k)}]", v) for k, v in pairs}


def _listed_names(what: str, value: object) -> tuple[str, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(_name(f"each of {what}", name) for name in listed)


def _frequency(name: str, value: object) -> float:
    return parse_frequency(name, value) if isinstance(value, str) else check_real(name, value)


def _gain(line: object, value: object) -> float:
    gain = _frequency(f"the gain of {shown(line)}", value)
    if not gain:
        raise ValueError(f"the gain of {shown(line)} must not be 0")
    return gain


def _table(name: str, value: object) -> dict[float, float]:
    pairs = list(value.items()) if isinstance(value, Mapping) else value
    if not isinstance(pairs, list | tuple) or any(np.shape(pair) != (2,) for pair in pairs):
        raise TypeError(f"{name} must be a dict from angles to numbers, or a list of such pairs")
    table = {check_real(f"an angle in {name}", k): check_real(name, v) for k, v in pairs}
    if len(table) < len(pairs):
        raise ValueError(f"{name} has two values for one angle; keep one")
    if not table:
        raise ValueError(f"{name} must have a value for at least one angle")
    return dict(sorted(table.items()))


# A laboratory file: the wiring and the operations as TOML, for `qubitdyne export --controller`.


_Described = TypeVar("_Described", Wiring, Operations)


@dataclass(frozen=True)
class LaboratoryFile:
    """What the file holds. `files` has the paths of "config", "setup" and "pulses", if given."""

    wiring: Wiring | None = None
    operations: Operations | None = None
    prepare: Steps = ()
    files: Mapping[str, Path] = field(default_factory=dict)

    def config(self) -> dict[str, Any] | None:
        """A QUA configuration that was saved with `json.dump`."""
        if "config" not in self.files:
            return None
        return _as_python(read_json(self.files["config"], _MAX_BYTES))

    def setup(self) -> DeviceSetup | None:
        """A LabOne Q setup that was saved with `laboneq.serializers.save`."""
        if "setup" not in self.files:
            return None
        require("laboneq", "laboneq")
        from laboneq.serializers import from_dict

        path = self.files["setup"]
        content = read_json(path, _MAX_BYTES)
        # Some of the vendor's other readers import any module that a file names.
        if others := set(_serialisers(content)) - _PLAIN_SERIALISERS:
            raise ValueError(f"{path} holds more than a setup: it needs {shown(min(others))}")
        try:
            return from_dict(content)
        except Exception as error:  # the vendor's reader raises whatever it meets
            raise ValueError(f"{path} is not a saved LabOne Q setup ({error!r})") from None

    def pulses(self) -> dict[str, Pulse] | None:
        """LabOne Q pulses, from an `.npz` of each one's samples under its name."""
        if "pulses" not in self.files:
            return None
        require("laboneq", "laboneq")
        from laboneq.simple import pulse_library

        pulses = {}
        for number, (name, samples) in enumerate(_arrays(self.files["pulses"]).items()):
            kind = complex if np.iscomplexobj(samples) else float
            checked = check_array(f"the pulse {shown(name)}", samples, kind)
            if checked.ndim != 1:
                raise ValueError(f"the pulse {shown(name)} must be one row of samples")
            pulses[name] = pulse_library.sampled_pulse(checked, uid=f"pulse_{number}")
        return pulses


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it holds more than {_MAX_BYTES:,} bytes")
            return {
                member.filename.removesuffix(".npy"): read_array(
                    archive.open(member), member.file_size
                )
                for member in archive.infolist()
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise ValueError(f"{path} is not an .npz of pulses' samples: {error}") from None


def read_laboratory(path: PathLike) -> LaboratoryFile:
    """Read one. The paths in it are relative to its own folder."""
    path = Path(path).expanduser()
    content = read_toml(path)
    check_version(path, "laboratory", content.get("version", VERSION), VERSION)
    try:
        content = {check_choice("a key", key, _KEYS): value for key, value in content.items()}
        files = {key: content[key] for key in ("config", "setup", "pulses") if key in content}
        for key, name in files.items():
            if not isinstance(name, str):
                raise TypeError(f"{key} must be a file's name, got {shown(name)}")
        return LaboratoryFile(
            _described(Wiring, content.get("wiring")),
            _described(Operations, content.get("operations")),
            check_steps("prepare", content.get("prepare", ())),
            {key: path.parent / Path(name).expanduser() for key, name in files.items()},
        )
    except (TypeError, ValueError) as error:
        raise ValueError(verbatim(f"{path}: {error}")) from None


def _described(kind: type[_Described], table: object) -> _Described | None:
    if table is None:
        return None
    title = kind.__name__.lower()
    if not isinstance(table, dict):
        raise TypeError(f"{title} must be a table, got {shown(table)}")
    fields = [each for each in dataclasses.fields(kind) if each.init and each.name != "noise"]
    names = [each.name for each in fields]
    given = {check_choice(f"a key of [{title}]", key, names): v for key, v in table.items()}
    for each in fields:
        has_default = {each.default, each.default_factory} != {dataclasses.MISSING}
        if not has_default and each.name not in given:
            raise ValueError(f"[{title}] needs {each.name}")
    return kind(**given)


def _serialisers(content: object) -> Iterator[str]:
    if isinstance(content, dict):
        if "__serializer__" in content:
            yield str(content["__serializer__"]).removeprefix(_SERIALISERS_MODULE)
        content = list(content.values())
    for each in content if isinstance(content, list) else ():
        yield from _serialisers(each)


def _as_python(value: Any, numbered: bool = False) -> Any:
    """JSON has made text of the numbers of ports and cards, and lists of their addresses."""
    if isinstance(value, dict):
        return {
            int(key) if numbered and key.isdecimal() else key: _as_python(
                each, key in _NUMBERED_TABLES
            )
            for key, each in value.items()
        }
    if isinstance(value, list) and len(value) in (2, 3) and isinstance(value[0], str):
        return tuple(value)
    return value


def require(module: str, extra: str) -> None:
    """Refuse to go on without the vendor's package."""
    if find_spec(module) is None:
        raise ImportError(f'this needs the {extra} extra: pip install "qubitdyne-qiskit[{extra}]"')
