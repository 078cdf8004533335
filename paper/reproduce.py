"""Redraw the numerical figures of arXiv:2312.14720, and measure its claims.

    python paper/reproduce.py [FOLDER]

Sweeps are kept in the folder, so a second run only draws.
"""

import sys
import warnings
from pathlib import Path

import main_text
import supplement
from matplotlib import pyplot
from studies import Studies

import qubitdyne_qiskit as qd

FIGURES = {
    "2-homodyne": main_text.homodyne,
    "3-rounds": main_text.rounds,
    "4-heterodyne": main_text.heterodyne,
    "5-loss": main_text.loss,
    "S-phase-estimation": supplement.phase_estimation,
    "S-ramp": supplement.ramp,
    "S-readout": supplement.readout,
    "S-population": supplement.population,
    "S-shots": supplement.shots,
}

if __name__ == "__main__":
    # The scans break the protocol's conditions on purpose; each table lists the warnings.
    warnings.simplefilter("ignore", qd.QubitdyneWarning)
    sys.stdout.reconfigure(errors="backslashreplace")  # a console may have no Greek letters
    pyplot.switch_backend("Agg")
    studies = Studies(Path(sys.argv[1] if len(sys.argv) > 1 else "results/paper"))
    for name, draw in FIGURES.items():
        print(f"Figure {name}", flush=True)
        draw(studies).savefig(studies.folder / f"{name}.png", dpi=110)
        pyplot.close("all")
    (studies.folder / "claims.txt").write_text("\n".join([*studies.claims, ""]), encoding="utf-8")
    print(f"wrote the figures and claims.txt in {studies.folder}")
