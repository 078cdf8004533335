"""Files, progress bars and memory checks; no physics."""
