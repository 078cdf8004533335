"""qubitdyne tomography, for records of two cavities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import atomic_write
from ..analysis.reconstructing import reconstruct
from ..protocols.joint import JointNoiseLike
from ..records.joint_record import JointRecord
from ..records.joint_storage import is_joint_record
from ..records.record import Record
from ..studies.joint_notation import parse_joint_state
from ..studies.loading import load
from ..studies.notation import names_file


def load_joint_records(files: Sequence[Path]) -> list[JointRecord]:
    """Them all, if any file is a record of several cavities; and otherwise none."""
    joint = [path for path in files if is_joint_record(path)]
    if joint and len(joint) < len(files):
        other = next(path for path in files if path not in joint)
        raise ValueError(f"{joint[0]} is a record of several cavities, and {other} is not")
    if len({path.resolve() for path in joint}) < len(joint):
        raise ValueError("a file is named twice, which would count its shots twice")
    return [each for each in map(load, joint) if isinstance(each, JointRecord)]


def pair_tomography(
    records: Sequence[JointRecord],
    state: str | None,
    *,
    noise: JointNoiseLike,
    changed: Callable[[Record], Record],
    fitting: dict[str, Any],
    resamples: int,
    seed: int,
    output: Path | None,
    figure: Path | None,
) -> None:
    """Fit, print and write. `changed` puts the noise options into each cavity's record."""
    if state is not None and names_file(state):
        raise ValueError(
            '--state for two cavities is a name, such as "fock:1 x fock:0" or '
            '"two_mode_squeezed:0.3"; a .npy file does not say each cavity\'s levels'
        )
    target = next((each.state for each in records if each.state is not None), None)
    if state is not None:
        target = parse_joint_state(state, Path(), None, None)
    records = [replace(each, cavities=tuple(map(changed, each.cavities))) for each in records]
    fit = reconstruct(records, noise=noise, **fitting)
    if output:
        with atomic_write(output) as file:
            np.save(file, fit.rho)
    print(fit.summary(target, resamples=resamples, seed=seed))
    if figure:
        from ..plot.state_plots import reconstruction
        from ..plot.style import save_figure

        save_figure(reconstruction(fit, target), figure)
    if written := [str(path) for path in (output, figure) if path]:
        print(f"wrote {', '.join(written)}")
