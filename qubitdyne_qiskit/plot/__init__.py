"""Pictures of records, laws and reconstructed states."""

from .pulses import waveforms
from .records import cdf, histogram, record
from .states import density_matrix, fit, reconstruction, wigner
from .sweeps import sweep

__all__ = [
    "cdf",
    "density_matrix",
    "fit",
    "histogram",
    "reconstruction",
    "record",
    "sweep",
    "waveforms",
    "wigner",
]
