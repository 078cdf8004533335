"""Exact laws, budgets, design, tomography, calibration, correlations and certification."""
