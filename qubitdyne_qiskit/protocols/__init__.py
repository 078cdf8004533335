"""What is done in each round and what a shot's value is."""

# Defining a protocol enters it in `interface.PROTOCOLS`, where files look for it.
from . import phase_estimation, swaps

__all__ = ["phase_estimation", "swaps"]
