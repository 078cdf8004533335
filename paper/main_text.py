"""Figures 2 to 5."""

import numpy as np
from matplotlib.figure import Figure
from studies import RANKS, STATES, SWAP, Curve, Studies, band, curve, fidelities, panels, values

import qubitdyne_qiskit as qd

PHOTONS = {"coherent:1.41421": 2, "coherent:2": 4, "coherent:2.44949": 6}
ONE_ANGLE = {"protocol.angles": 1, "analysis": None, "sweep": None}
ANGLE_LABEL = r"$\varphi / \varphi_\mathrm{SWAP}$"


def homodyne(studies: Studies) -> Figure:
    result = studies.sweep("homodyne")
    figure, axes = panels(3, 3)
    for column, (state, title) in zip(axes.T, STATES.items(), strict=True):
        (record,) = studies.experiment("homodyne", ONE_ANGLE | {"state": state}).run()
        qd.plot.wigner(record.state, ax=column[0], extent=5).set_title(title)
        qd.plot.histogram(record, ax=column[1])
        qd.plot.cdf(record, ax=column[2])
        studies.claim(f"homodyne fidelity, {title}", fidelities(result, {"state": state}))
    return figure


def rounds(studies: Studies) -> Figure:
    result = studies.sweep("rounds")
    figure, axes = panels(1, 3)
    counts = np.unique(values(result, "coupling.rounds", {}))
    scan = {"sweep": {"repeats": 10, "coupling.rounds": counts.tolist()}}
    single = studies.sweep("rounds", ONE_ANGLE | scan, "-ks")
    left = curve(single, "coupling.rounds", "photons_left", {})
    for rank, name in RANKS.items():
        points = curve(result, "coupling.rounds", "infidelity", {"analysis.rank": rank})
        band(axes[0], points, label=name)
        reached = np.flatnonzero(points.mean <= 0.01)
        found = f"never; the best is {1 - points.mean.min():.3f}"
        if len(reached):
            found = f"{counts[reached[0]]} rounds, {left.mean[reached[0]]:.3f} photons left"
        studies.claim(f"fidelity first reaches 0.99, {name}", found)
    band(axes[1], curve(single, "coupling.rounds", "ks", {}))
    band(axes[2], left)
    for ax, label in zip(axes, ("infidelity", "KS", "photons left"), strict=True):
        ax.set(xlabel="rounds", ylabel=label, yscale="log")
    axes[0].legend(frameon=False)
    return figure


def heterodyne(studies: Studies) -> Figure:
    result = studies.sweep("heterodyne")
    figure, axes = panels(2, 3)
    x = np.linspace(-6.5, 6.5, 66)
    for column, (state, title) in zip(axes.T, STATES.items(), strict=True):
        (record,) = studies.experiment("heterodyne", {"state": state}).run()
        ideal = qd.ideal_distribution(record.protocol, record.state)
        figure.colorbar(
            column[0].pcolormesh(x, x, ideal.pdf(x, x[:, None]), cmap="Blues"), shrink=0.85
        )
        column[0].set(title=f"{title}: Q function", xlabel="x", ylabel="p", aspect="equal")
        qd.plot.histogram(record, ax=column[1])
        studies.claim(f"heterodyne fidelity, {title}", fidelities(result, {"state": state}))
    return figure


def loss(studies: Studies) -> Figure:
    fitted = studies.sweep("loss")
    angles = (SWAP * np.arange(0.04, 0.2501, 0.01)).tolist()
    scan = {
        "analysis": {"exact": True},
        "sweep": {"state": list(PHOTONS), "coupling.angle": angles},
    }
    fine = studies.sweep("loss", ONE_ANGLE | scan, "-ks")
    figure, (scans, histograms, compensations) = panels(3, 3)
    for index, (state, photons) in enumerate(PHOTONS.items()):
        plain = _infidelity(fitted, state, 1)
        distance = curve(fine, "coupling.angle", "exact_ks", {"state": state})
        efficiency = curve(fine, "coupling.angle", "efficiency", {"state": state})
        style = {"color": f"C{index}", "label": f"n = {photons}"}
        for ax, points in zip(scans, (plain, distance, efficiency), strict=True):
            band(ax, points, SWAP, **style)
        band(compensations[index], plain, SWAP, **style)
        dashed = style | {"linestyle": "--", "label": "compensated"}
        band(compensations[index], _infidelity(fitted, state, "auto"), SWAP, **dashed)

        best = min((r for r in fine.rows if r["state"] == state), key=lambda row: row["exact_ks"])
        by_fidelity = plain.x[plain.mean.argmin()]
        studies.claim(
            f"best coupling, n = {photons}",
            f"{best['coupling.angle'] / SWAP:.2f} φ_SWAP by KS ({best['exact_ks']:.3f}, "
            f"{best['rounds']} rounds), "
            f"{by_fidelity / SWAP:.2f} by fidelity ({1 - plain.mean.min():.3f})",
        )
    brightest = max(PHOTONS, key=PHOTONS.__getitem__)
    plain_fidelity = 1 - _infidelity(fitted, brightest, 1).mean[0]
    compensated_fidelity = 1 - _infidelity(fitted, brightest, "auto").mean[0]
    studies.claim(
        "fidelity at 0.04 φ_SWAP, n = 6",
        f"{plain_fidelity:.3f}, compensated {compensated_fidelity:.3f}",
    )
    for ax in (scans[0], *compensations):
        ax.set(ylabel="infidelity", yscale="log")
    scans[1].set(ylabel="KS, exact")
    scans[2].set(ylabel="efficiency")
    for ax in (*scans, *compensations):
        ax.set_xlabel(ANGLE_LABEL)
        ax.legend(frameon=False)
    for ax, share in zip(histograms, (0.04, 0.1, 0.25), strict=True):
        (record,) = studies.experiment("loss", ONE_ANGLE | {"coupling.angle": share * SWAP}).run()
        qd.plot.histogram(record, ax=ax).set_title(f"n = 6, {ANGLE_LABEL} = {share}")
    _efficiencies(studies)
    return figure


def _infidelity(result: qd.Sweep, state: str, assumed_efficiency: float | str) -> Curve:
    where = {"state": state, "analysis.efficiency": assumed_efficiency}
    return curve(result, "coupling.angle", "infidelity", where)


def _efficiencies(studies: Studies) -> None:
    changes = {"coupling.angle": 0.1 * SWAP, "noise.readout_error": 0.005}
    experiment = studies.experiment("loss", changes)
    state = experiment.build_state()
    noise = experiment.build_noise()
    protocol = experiment.build_protocols()[0]
    endless = qd.preview(qd.Homodyne(qd.Coupling.constant(0.1 * SWAP, 2000)), state, noise=noise)
    stopped = qd.preview(protocol, state, noise=noise)
    for name, seen in (("an endless run", endless), ("stopping at 0.05 photons", stopped)):
        studies.claim(
            f"efficiencies at 0.1 φ_SWAP, {name}",
            f"η {seen.collection_efficiency:.3f}, η_q {seen.qubit_efficiency:.3f}, "
            f"η_det {seen.efficiency:.3f}",
        )
    studies.claim("largest excitation at 0.1 φ_SWAP, n = 6", f"{stopped.max_excitation:.3f}")
