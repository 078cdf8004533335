"""States, operators, interactions, noise, and a round's instrument."""
