"""Running every combination of an experiment's swept settings, and resuming."""
