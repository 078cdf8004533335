"""Pictures of what a device plays."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.checks import shown
from ..pulse.schedules import PulseSchedule
from .style import EXACT, IDEAL, SAMPLES, new_figure

_LABELS = {
    "flux": "qubit shift",
    "sideband": "sideband Ω",
    "cavity": "cavity drive ε",
    "qubit": "qubit drive",
    "ef": "e-f drive",
}
_STAGE_COLOURS = {"pulses": "C0", "readout": "C1", "wait": "C7", "echo": "C2", "reset": "C4"}
_FEWEST_POINTS = 4000
_FEW_SAMPLES = 200
_WIDE_ENOUGH_FOR_A_NAME = 0.07


def waveforms(schedule: PulseSchedule) -> Figure:
    """Each control line up to the readout, under a strip that shows the whole round's timing.

    The curves are what the generator sends. Where single samples can be seen, a pale curve shows
    what arrives behind the line's filter.

    Returns:
        The figure, with the strip and then a panel for each line.

    Example:
        >>> schedule = qd.Device.preset("flux").schedule(qd.Homodyne(qd.Coupling([0.3])))
        >>> len(qd.plot.waveforms(schedule).axes)
        3
    """
    if not isinstance(schedule, PulseSchedule):
        raise TypeError(f"schedule must come from Device.schedule, got {shown(schedule)}")
    if not schedule.pulse_time:
        raise ValueError("this round plays no pulse before its readout; choose one that swaps")
    device = schedule.device
    samples = schedule.pulse_time / device.sample_time
    dt = device.sample_time / np.ceil(_FEWEST_POINTS / samples)
    times, sent = schedule.samples(dt)
    arriving = schedule.samples(dt, filtered=True)[1]
    nanoseconds = times * 1e9

    figure, axes = new_figure(len(sent) + 1, 1, 7.5, 1.7)
    strip, *panels = axes[:, 0]
    strip.get_gridspec().set_height_ratios([0.35] + [1] * len(sent))
    _draw_timing(strip, schedule)
    for ax, (line, hertz) in zip(panels, sent.items(), strict=True):
        real_only = line == "flux"
        ax.plot(
            nanoseconds, hertz.real / 1e6, color=IDEAL, lw=1, label="sent" if real_only else "real"
        )
        if not real_only:
            ax.plot(nanoseconds, hertz.imag / 1e6, color=EXACT, lw=1, label="imaginary")
        if device.bandwidth and samples < _FEW_SAMPLES:
            behind = arriving[line] / 1e6
            ax.plot(nanoseconds, behind.real, color=SAMPLES, zorder=1, label="arriving")
            if not real_only:
                ax.plot(nanoseconds, behind.imag, color=SAMPLES, zorder=1)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
        ax.set(xlim=(0, schedule.pulse_time * 1e9), ylabel=f"{_LABELS[line]}\n(MHz)")
    panels[-1].set_xlabel("time up to the readout (ns)")
    return figure


def _draw_timing(strip: Axes, schedule: PulseSchedule) -> None:
    """A bar for the pulses and for each part of the window; the narrow ones are named beside."""
    stages = [("pulses", 0.0, schedule.pulse_time)]
    for event in schedule.timing:
        if event["duration"] and event["start"] > schedule.pulse_time * (1 - 1e-9):
            name = event["name"] + (f" after {event['bit']}" if "bit" in event else "")
            stages.append((name, event["start"], event["duration"]))
    for name, start, duration in stages:
        colour = _STAGE_COLOURS.get(name.partition(" after")[0], "C3")
        wide = duration > _WIDE_ENOUGH_FOR_A_NAME * schedule.duration
        bar = strip.barh(
            0, duration * 1e9, left=start * 1e9, color=colour, alpha=0.35 if wide else 0.8
        )
        strip.bar_label(bar, [name if wide else ""], label_type="center", fontsize=8)
        if not wide and name not in strip.get_legend_handles_labels()[1]:
            bar.set_label(name)
    if strip.get_legend_handles_labels()[0]:
        strip.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    title = f"One round on the {schedule.device.kind} device"
    strip.set(xlim=(0, schedule.duration * 1e9), yticks=[], title=title)
    strip.set_xlabel("time in the whole round (ns)")
