"""A whole measurement, described by plain settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import PrivateAttr

from .._support.console import printable
from .._support.files import PathLike
from .._support.messages import verbatim
from .._support.text import read_toml
from ..model.noise import NoiseParameters
from ..model.parameters import Parameter, parameters_of
from .changes import changed, read_grid
from .settings import Settings
from .setups import CavitySetup, ExperimentSetup

if TYPE_CHECKING:
    from ..analysis.tomography.joint_reconstruction import JointReconstruction
    from ..analysis.tomography.reconstruction import Reconstruction
    from ..model.joint_states import JointState
    from ..model.round_models import NoiseLike
    from ..model.states import State
    from ..protocols.aimed import AimedDesign
    from ..protocols.couplings import Coupling
    from ..protocols.interface import Protocol
    from ..protocols.joint import Joint
    from ..protocols.weights import FilterChoice
    from ..records.joint_record import JointRecord
    from ..records.record import Record
    from ..records.shots import RecordList

_NOT_EXPERIMENTS = {
    ".npz": "records go to tomography, certify and calibrate",
    ".npy": "give it as the state",
}
_SWITCHED_ON = ("cavity_t1", "readout_error")  # the paper's noise


@dataclass(frozen=True)
class _Origin:
    """Experiments are equal if they look for their files in one folder, whatever their names."""

    folder: Path = Path()
    file: Path | None = field(default=None, compare=False)


class Experiment(Settings):
    """A state, how to measure and analyse it, and what to sweep.

    The arguments are the keys of an experiment file, with a dictionary for each table. Read a file
    with `from_toml`; `qubitdyne init` writes one that explains every key.

    Example:
        >>> experiment = qd.Experiment(state="cat:2", noise={"cavity_t1": "500 us"})
        >>> experiment.noise.cavity_t1, experiment.shots
        (0.0005, 1000)
    """

    _origin: _Origin = PrivateAttr(_Origin())

    def __init__(self, /, **settings: object) -> None:
        super().__init__(**settings)
        if self.sweep:
            read_grid(self.sweep)  # its mistakes are found now, as the other tables' are

    @classmethod
    def from_toml(cls, path: PathLike) -> Experiment:
        """Read an experiment file. The files that it names are looked for beside it.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("study.toml").write_text('state = "fock:1"')
            >>> qd.Experiment.from_toml("study.toml").state
            'fock:1'
        """
        if (ending := Path(path).suffix.lower()) in _NOT_EXPERIMENTS:
            raise ValueError(
                f"{path} is not an experiment file (.toml); {_NOT_EXPERIMENTS[ending]}"
            )
        settings = read_toml(path)
        try:
            experiment = cls(**settings)
        except ValueError as error:
            raise ValueError(verbatim(f"{path}: {error}")) from None
        file = Path(path).expanduser().resolve()
        experiment._origin = _Origin(file.parent, file)
        return experiment

    @property
    def source(self) -> Path | None:
        """The file that it, or the experiment that it is a changed copy of, was read from."""
        return self._origin.file

    def replace(self, changes: Mapping[str, object]) -> Experiment:
        """Change some settings, by dotted name; `None` removes one.

        Another `protocol.kind` also removes the settings that only the old kind has.

        Returns:
            A copy.

        Example:
            >>> experiment = qd.Experiment(state="cat:2", shots=50)
            >>> changed = experiment.replace({"noise.detuning": "3 kHz", "shots": None})
            >>> changed.noise.detuning, changed.shots
            (3000.0, 1000)
        """
        copy = changed(self, changes, self._origin.folder)
        if copy.sweep and copy.sweep is not self.sweep:
            read_grid(copy.sweep)
        return copy

    def build_state(self) -> State | JointState:
        """The state that `state` names.

        Example:
            >>> round(qd.Experiment(state="coherent:1+1j").build_state().mean_photons, 3)
            2.0
        """
        return any_setup_of(self).state

    def build_noise(self) -> NoiseLike | list[NoiseLike]:
        """What to give as `noise`.

        Returns:
            A `Noise`; or the device or the calibration, with the entries of the noise table in
            place of its own. Several cavities have one each.

        Example:
            >>> qd.Experiment(noise={"readout_error": "1%"}).build_noise()
            Noise(readout_error=0.01)
        """
        return any_setup_of(self).noise

    def build_coupling(self) -> Coupling:
        """Each round's angle.

        Returns:
            A `Coupling`, which is a `Design` if the experiment asks for one.

        Example:
            >>> ramp = qd.Experiment(coupling={"angle": 0.1, "step": 0.05, "rounds": 3})
            >>> ramp.build_coupling().angles
            array([0.1 , 0.15, 0.2 ])
        """
        return setup_of(self).coupling

    def build_filter(self) -> FilterChoice:
        """What to give as `filter`.

        Returns:
            Its name, or the design's weights, of shape (rounds,).

        Example:
            >>> qd.Experiment(analysis={"filter": "loss-matched"}).build_filter()
            'loss_matched'
        """
        return any_setup_of(self).filter

    def build_protocols(self) -> list[Protocol] | list[Joint] | AimedDesign:
        """What to measure.

        Returns:
            One protocol for each quadrature angle; for several cavities, a `Joint` for each
            combination of their angles. With an aim table, the list that `aim` returns.

        Example:
            >>> [round(p.theta, 3) for p in qd.Experiment(protocol={"angles": 2}).build_protocols()]
            [0.0, 1.571]
        """
        setup = any_setup_of(self)
        return setup.aimed if setup.is_aimed else setup.protocols

    def run(self, *, progress: bool | None = None) -> RecordList[Record] | RecordList[JointRecord]:
        """Take the shots. The sweep, if there is one, is for `sweep`.

        Returns:
            One record for each quadrature angle.

        Example:
            >>> (record,) = qd.Experiment(state="fock:1", shots=50, seed=1).run()
            >>> record.bits.shape
            (50, 200)
        """
        setup = any_setup_of(self)
        setup.check()
        return setup.run(progress)

    def reconstruct(
        self, records: Sequence[Record] | Sequence[JointRecord]
    ) -> Reconstruction | JointReconstruction:
        """`reconstruct`, with the options of the analysis table and the calibration, if any.

        Example:
            >>> experiment = qd.Experiment(
            ...     state="fock:1", seed=1, protocol={"angles": 4}, analysis={"cutoff": 3},
            ...     coupling={"angle": 0.4, "rounds": 30},
            ... ).replace({"analysis.tomography": True})
            >>> experiment.reconstruct(experiment.run()).fidelity(qd.fock(1)) > 0.95
            True
        """
        return any_setup_of(self).reconstruct(records)

    def __repr__(self) -> str:
        return printable(super().__repr__())

    def __str__(self) -> str:
        return printable(super().__str__())


def any_setup_of(experiment: Experiment) -> ExperimentSetup:
    """For work that needs several of its objects, and should make each only once."""
    return ExperimentSetup(experiment, experiment.source.parent if experiment.source else Path())


def setup_of(experiment: Experiment) -> CavitySetup:
    """The only cavity's setup, for work that takes one."""
    return any_setup_of(experiment).only_cavity


def template() -> str:
    """The file that `qubitdyne init` writes: template.toml, with each parameter of `Noise`."""
    text = (files(__package__) / "template.toml").read_text("utf-8")
    lines = "".join(map(_line, parameters_of(NoiseParameters)))
    return text.replace("# NOISE PARAMETERS\n", lines)


def _line(parameter: Parameter) -> str:
    example = parameter.example or str(parameter.default or 0)
    has_unit = not example[-1].isdigit()
    entry = f'{parameter.name} = "{example}"' if has_unit else f"{parameter.name} = {example}"
    if parameter.name not in _SWITCHED_ON:
        entry = f"# {entry}"
    as_pair = " Two go in brackets." if parameter.quantity.takes_pair else ""
    return f"{entry:28} # {parameter.meaning}{as_pair}\n"
