"""The qubitdyne command."""
