"""The played sequence, its writers, export and ingest."""
