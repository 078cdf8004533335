"""From bits, readout points and quadratures to records, and their files."""
