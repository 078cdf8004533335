"""Bounds on a fidelity, or on the Wigner function, that hold at any number of shots."""
