"""qubitdyne export"""

import json
from pathlib import Path
from typing import Annotated, Any

from .options import ExperimentFile, Overwrite, experiment_of, option, with_settings

_CIRCUITS = "Circuits"


@with_settings(
    "What to measure", "Coupling", "Design", "Noise", "device", "shots", "cutoff", "Values"
)
def export(
    settings: dict[str, Any],
    file: ExperimentFile = None,
    output: Annotated[Path, option("Output", "FOLDER", "Where to write.", "--output", "-o")] = Path(
        "export"
    ),
    prepare: Annotated[
        bool,
        option(_CIRCUITS, "", "Whether the circuits prepare the state.", "--prepare/--no-prepare"),
    ] = True,
    loop: Annotated[
        bool, option(_CIRCUITS, "", "Write equal rounds as a for loop.", "--loop")
    ] = False,
    pulses: Annotated[
        bool, option(_CIRCUITS, "", "Add the device's pulses as defcal bodies.", "--pulses")
    ] = False,
    dt: Annotated[str, option(_CIRCUITS, "TIME", "Between the pulses' samples.")] = "0.25ns",
    overwrite: Overwrite = False,
) -> None:
    """Write circuits, filter weights and a manifest for another machine.

    With --device the circuits are in that machine's own operations.
    """
    from ..circuits.builder import resolve_state
    from ..hardware import exporting
    from ..hardware.device_target import device_target
    from ..model.round_models import Noise
    from ..model.units import parse_time
    from ..protocols.filters import nearest_noise

    experiment = experiment_of(settings, file)
    protocols, state, noise = (
        experiment.build_protocols(),
        experiment.build_state(),
        experiment.build_noise(),
    )
    _, cutoff = resolve_state(
        protocols, state, nearest_noise(noise, protocols[0]), experiment.cutoff
    )
    manifest = exporting.export(
        protocols,
        state,
        output,
        target=None if isinstance(noise, Noise) else device_target(noise, cutoff),
        noise=None if noise == Noise() else noise,
        cutoff=cutoff,
        shots=experiment.shots,
        prepare=prepare,
        filter=experiment.build_filter(),
        vacuum_variance=experiment.analysis.vacuum_variance,
        loop=loop,
        pulses=pulses,
        dt=parse_time("dt", dt),
        overwrite=overwrite,
    )
    for setting in json.loads(manifest.read_bytes())["settings"]:
        timing = f", {setting['duration'] * 1e6:.4g} µs a shot" if setting["duration"] else ""
        print(f"{setting['name']}: {_described(setting['protocol'])}{timing}")
    print(f"wrote {output}; its README.txt says how to bring the bits back")


def _described(protocol: dict[str, Any]) -> str:
    angle = f" at theta = {protocol['theta']:.4g}" if "theta" in protocol else ""
    return protocol["kind"].replace("_", " ") + angle
