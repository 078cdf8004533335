"""Exact distributions, statistics and tomography."""
