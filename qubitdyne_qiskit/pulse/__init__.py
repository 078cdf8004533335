"""Devices, waveforms, Hamiltonians and solvers: a pulse in, a round's operators out."""
