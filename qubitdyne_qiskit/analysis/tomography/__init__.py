"""From records and quadrature samples to a density matrix."""
