"""A detector's parameters, from its own bits."""
