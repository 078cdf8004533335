"""States, couplings, protocols, filters, noise and a round's Kraus operators."""
