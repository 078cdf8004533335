"""What is done in each round and what a shot's value is."""

# Defining a protocol enters it in `interface.PROTOCOLS`, where files look for it.
from . import aimed, phase_estimation, swaps

__all__ = ["aimed", "phase_estimation", "swaps"]
