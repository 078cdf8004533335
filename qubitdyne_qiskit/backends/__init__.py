"""A circuit in, a Qiskit result out."""
