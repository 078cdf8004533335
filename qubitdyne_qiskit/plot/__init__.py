"""Pictures of records, laws and reconstructed states."""

from .records import cdf, histogram, record

__all__ = ["cdf", "histogram", "record"]
