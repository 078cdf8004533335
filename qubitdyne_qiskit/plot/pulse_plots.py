"""Pictures of what a device plays."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ..model.checks import shown
from ..pulse.schedules import PulseSchedule
from .style import EXACT, IDEAL, new_figure

_LABELS = {
    "flux": "qubit shift",
    "sideband": "sideband Ω",
    "cavity": "cavity drive ε",
    "qubit": "qubit drive",
    "ef": "e-f drive",
}


def waveforms(schedule: PulseSchedule) -> Figure:
    """Each control line up to the readout, under a strip that shows the whole round's timing."""
    if not isinstance(schedule, PulseSchedule):
        raise TypeError(f"schedule must come from Device.schedule, got {shown(schedule)}")
    times, lines = schedule.samples(schedule.pulse_time / 4000)
    figure, axes = new_figure(len(lines) + 1, 1, 7.5, 1.7)
    strip, *panels = axes[:, 0]
    strip.get_gridspec().set_height_ratios([0.35] + [1] * len(lines))
    stages = [("pulses", 0.0, schedule.pulse_time)] + [
        (event["name"], event["start"], event["duration"])
        for event in schedule.timing
        if event["name"] in ("readout", "wait", "reset")
    ]
    for k, (name, start, duration) in enumerate(stages):
        bar = strip.barh(0, duration * 1e9, left=start * 1e9, color=f"C{k}", alpha=0.35)
        strip.bar_label(bar, [name], label_type="center", fontsize=8)
    title = f"One round on the {schedule.device.kind} device"
    strip.set(xlim=(0, schedule.duration * 1e9), yticks=[], title=title)
    for ax, (line, values) in zip(panels, lines.items(), strict=True):
        ax.plot(times * 1e9, values.real / 1e6, color=IDEAL, lw=1, label="real")
        if np.any(values.imag):
            ax.plot(times * 1e9, values.imag / 1e6, color=EXACT, lw=1, label="imaginary")
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
        ax.set(xlim=(0, schedule.pulse_time * 1e9), ylabel=f"{_LABELS[line]}\n(MHz)")
    panels[-1].set_xlabel("time (ns)")
    return figure
