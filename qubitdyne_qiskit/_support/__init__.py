"""Files, consoles, progress bars and memory checks; no physics."""
