"""The protocol: its rounds as a circuit, and how the bits of a shot become one sample."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch

import qubitdyne_qiskit as qd

BLUE, ORANGE, GREY = "#cfe3f5", "#fbdcc4", "#ececec"
CAVITY, QUBIT = 1.9, 0.7  # the heights of the two wires


def box(ax: Axes, x: float, low: float, high: float, text: str, colour: str) -> None:
    corner, height = (x - 0.5, low - 0.3), high - low + 0.6
    ax.add_patch(FancyBboxPatch(corner, 1.0, height, "round,pad=0.08", fc=colour, zorder=2))
    ax.text(x, (low + high) / 2, text, ha="center", va="center")


def draw_round(ax: Axes, x: float, k: int) -> None:
    box(ax, x, QUBIT, CAVITY, f"partial\nSWAP\n$\\varphi_{k}$", BLUE)
    box(ax, x + 1.35, QUBIT, QUBIT, "rotate\n$\\theta$", GREY)
    box(ax, x + 2.7, QUBIT, QUBIT, "read", ORANGE)
    box(ax, x + 4.05, QUBIT, QUBIT, "reset", GREY)
    arrow = {"arrowstyle": "<-"}
    ax.annotate(
        f"$X_{k} = \\pm 1$", (x + 2.7, 0.3), (x + 2.7, -0.45), ha="center", arrowprops=arrow
    )
    ax.plot([x - 0.55, x + 4.6], [2.5, 2.5], color="grey", linewidth=0.8)
    ax.text(x + 2, 2.6, f"round {k}", ha="center", color="dimgrey")


def draw_circuit(ax: Axes) -> None:
    for height, start, end in ((CAVITY, r"cavity $\rho$", r"$|0\rangle$"), (QUBIT, "qubit g", "g")):
        ax.plot([0, 11.7], [height, height], color="black", linewidth=1, zorder=1)
        ax.text(-0.1, height, start, ha="right", va="center")
        ax.text(11.8, height, rf"$\cdots$ {end}", va="center")
    draw_round(ax, 0.85, 0)
    draw_round(ax, 6.8, 1)
    ax.set(xlim=(-1.4, 12.9), ylim=(-0.6, 3))
    ax.set_axis_off()


state = qd.cat(2)
protocol = qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200), theta="90deg")
record = qd.run(protocol, state, shots=10_000, seed=1)

figure = plt.figure(figsize=(7.6, 4.5), layout="constrained")
above, below = figure.subfigures(2, 1)
draw_circuit(above.subplots())
bits, weights, samples = below.subplots(1, 3)

bits.imshow(record.bits[:30], aspect="auto", cmap="Oranges", vmax=1.4, interpolation="nearest")
bits.set(title="outcomes $X_k$", xlabel="round $k$", ylabel="shot")

weights.plot(qd.build_filter(protocol).weights)
weights.set(title="weights $f_k$", xlabel="round $k$", ylim=0)

p = np.linspace(-2.5, 2.5, 300)
samples.hist(record.values, np.linspace(-2.5, 2.5, 70), density=True, alpha=0.6)
samples.plot(p, qd.ideal_distribution(protocol, state).pdf(p), "k--", linewidth=1)
samples.set(title=r"samples $J = \sum f_k X_k$", xlabel="$J$")
