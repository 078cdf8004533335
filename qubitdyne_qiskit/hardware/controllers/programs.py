"""What QUA and LabOne Q programs have in common: they save their files beside a manifest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from ..._support.files import PathLike
from ...protocols.interface import Protocol
from ...protocols.weights import FilterChoice
from ..export_folders import README, check_folder, write_folder
from ..exported_settings import with_filters
from ..manifest import MANIFEST, Manifest

_README = """\
Qubitdyne detection: one program for {target}, written by qubitdyne-qiskit.
It has not been played on an instrument. Look at its outputs before you connect a device.

manifest.json            the protocols, the states and the noise; keep it to read the results
{files}
setting-K-weights.csv    J = offset + sum of weight * (1 - 2 * bit); the offset is in the manifest

Each shot plays every setting in turn. Bit 0 is the qubit's ground state.

{saving} Then:

    qubitdyne ingest THIS_FOLDER FILE
"""


@dataclass(frozen=True, repr=False)
class ControllerProgram(ABC):
    """A controller's program, with what `ingest` must know of it."""

    _manifest: Manifest

    @property
    def protocols(self) -> list[Protocol]:
        """Those that are played, in their order."""
        return [protocol for setting in self._manifest.settings for protocol, _ in setting.cavities]

    @property
    def shots(self) -> int:
        """How many each setting gets. A run that is split in equal parts may have a few more."""
        return self._manifest.shots

    @property
    def round_times(self) -> list[float]:
        """The mean length of each setting's rounds in seconds, feedback latency included."""
        return [float(each.notes["round_time"]) for each in self._manifest.settings]  # type: ignore[arg-type]

    def save(
        self,
        folder: PathLike,
        *,
        filter: FilterChoice = "mode_matched",
        vacuum_variance: float = 0.5,
        overwrite: bool = False,
    ) -> Path:
        """Write it for the vendor's software, beside the filter's weights and a manifest.

        Args:
            folder: It is made if need be. `ingest` takes it with the results.
            filter: As for `Record.integrate`.
            vacuum_variance: As for `Record.integrate`.
            overwrite: Whether to replace an earlier export in this folder.

        Returns:
            The manifest's path.

        Example:
            >>> swap = qd.Operations(interaction=[{"sideband": "swap"}], amplitudes={0: 0, 1: 1})
            >>> protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50), reset="feedback")
            >>> qd.to_qua(protocol, swap).save("job").name  # doctest: +SKIP
            'manifest.json'
        """
        folder = check_folder(folder, overwrite)
        manifest, files = with_filters(self._manifest, filter, vacuum_variance)
        listed, saving = self._instructions()
        readme = _README.format(target=manifest.target, files=listed, saving=saving)
        files[README] = readme.encode()
        write_folder(folder, files | self._files() | {MANIFEST: manifest.to_bytes()})
        return folder / MANIFEST

    @abstractmethod
    def _files(self) -> dict[str, bytes]:
        """The vendor's objects, serialised."""

    @abstractmethod
    def _instructions(self) -> tuple[str, str]:
        """For the README: what those files are, and how to save the results."""

    def __repr__(self) -> str:
        manifest = self._manifest
        microseconds = 1e6 * sum(self.round_times) / len(manifest.settings)
        return (
            f"<{manifest.target}: {len(manifest.settings)} × {manifest.shots:,} "
            f"shots, {microseconds:.4g} µs a round>"
        )
