"""The supplement's figures."""

import numpy as np
from main_text import ANGLE_LABEL
from matplotlib.figure import Figure
from studies import SWAP, Studies, band, curve, fidelities, panels

import qubitdyne_qiskit as qd


def phase_estimation(studies: Studies) -> Figure:
    (record,) = studies.experiment("phase_estimation").run()
    distances = qd.compare(record).distances
    studies.claim("phase estimation, KS", ", ".join(f"{k} {v:.3f}" for k, v in distances.items()))
    return qd.plot.record(record)


def ramp(studies: Studies) -> Figure:
    result = studies.sweep("ramp")
    figure, axes = panels(1, 3)
    for step, name, line in ((0, "constant", "-"), (0.0018, "ramp", "--")):
        experiment = studies.experiment("ramp", {"coupling.step": step})
        protocol = experiment.build_protocols()[0]
        seen = qd.preview(protocol, experiment.build_state())
        for ax, series in zip(
            axes, (protocol.coupling.angles / SWAP, seen.photons, seen.excitation), strict=True
        ):
            ax.plot(series, line, label=name)
        studies.claim(
            f"{name} coupling",
            f"{np.argmax(seen.photons <= 0.05)} rounds to 0.05 photons, largest excitation "
            f"{seen.max_excitation:.3f}, fidelity {fidelities(result, {'coupling.step': step})}",
        )
    for ax, label in zip(axes, (ANGLE_LABEL, "photons", "excitation probability"), strict=True):
        ax.set(xlabel="round", ylabel=label)
    axes[0].legend(frameon=False)
    return figure


def readout(studies: Studies) -> Figure:
    result = studies.sweep("readout")
    figure, axes = panels(1, 2)
    points = curve(result, "noise.readout_error", "ks", {})
    errors, distances, _ = points
    band(axes[0], points)
    axes[0].set(xlabel="readout error", ylabel="KS")
    studies.claim("KS at readout error 0 and 0.005", f"{distances[0]:.3f} and {distances[1]:.3f}")

    found = []
    for error in errors:
        changes = {"state": "coherent:2", "shots": 500_000, "noise.readout_error": error}
        changes["protocol.theta"] = [-0.2, 0.2]  # two angles tell the probe's phase from a loss
        found.append(qd.calibrate_efficiency(studies.experiment("readout", changes).run(), 2).value)
    relative = np.array(found) / found[0]  # the protocol's own shortfall is not the readout's
    axes[1].plot(1 - errors, (1 - 2 * errors) ** 2, label="(1 − 2·error)²")
    axes[1].plot(1 - errors, relative, "o", label="from a coherent state's mean")
    axes[1].set(xlabel="readout fidelity", ylabel=r"$\eta_q$")
    axes[1].legend(frameon=False)
    studies.claim(
        "η_q at readout fidelity 99.5 %",
        f"{relative[1]:.3f}; η without readout error {found[0]:.3f}",
    )
    return figure


def population(studies: Studies) -> Figure:
    result = studies.sweep("population")
    figure, axes = panels(1, 2)
    exact = {"protocol.angles": 1, "analysis": {"exact": True}}
    scans = {"infidelity": result, "exact_ks": studies.sweep("population", exact, "-ks")}
    for left in (0.1, 0.05, 0.01):
        best = []
        for ax, column, label in zip(axes, scans, ("infidelity", "KS, exact"), strict=True):
            points = curve(scans[column], "coupling.angle", column, {"coupling.photons_left": left})
            band(ax, points, SWAP, label=f"{1 - left:.0%} vacuum")
            ax.set(xlabel=ANGLE_LABEL, ylabel=label)
            best.append(f"{label} {points.mean.min():.3f}")
        studies.claim(f"α = 4 at {1 - left:.0%} vacuum, best over φ", "; ".join(best))
    axes[0].legend(frameon=False)
    return figure


def shots(studies: Studies) -> Figure:
    result = studies.sweep("shots")
    figure, (ax,) = panels(1, 1)
    for state in ("cat:2", "coherent:4"):
        points = curve(result, "shots", "ks", {"state": state})
        counts, distances, _ = points
        band(ax, points, label=state)
        listed = ", ".join(
            f"{ks:.3f} at {n}" for n, ks in zip(counts[1::2], distances[1::2], strict=True)
        )
        studies.claim(f"KS against shots, {state}", listed)
    ax.set(xlabel="shots", ylabel="KS", xscale="log", yscale="log")
    ax.legend(frameon=False)
    return figure
