"""A calibration with one error, whose effect is known in closed form."""

from dataclasses import dataclass

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.model.round_models import NoiseEstimate


@dataclass
class UncertainReadout(NoiseEstimate):
    noise: qd.Noise
    directions = 1

    def displaced(self, steps):
        return self.noise.replace(readout_error=0.05 + 0.01 * steps[0])
