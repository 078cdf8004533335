"""Pictures of records, laws and reconstructed states."""

from .pulses import waveforms
from .records import cdf, histogram, record

__all__ = ["cdf", "histogram", "record", "waveforms"]
