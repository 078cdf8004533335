"""Pictures of records, laws and reconstructed states."""

from .fit_plots import fit
from .pulse_plots import waveforms
from .readout_plots import discriminator
from .record_plots import cdf, histogram, record
from .round_plots import by_round
from .state_plots import density_matrix, reconstruction, wigner
from .sweep_plots import sweep

__all__ = [
    "by_round",
    "cdf",
    "density_matrix",
    "discriminator",
    "fit",
    "histogram",
    "reconstruction",
    "record",
    "sweep",
    "waveforms",
    "wigner",
]
