"""What several cavities share: their covariances, their entanglement and their joint state."""
