"""Exact laws, budgets, design, tomography and calibration."""
