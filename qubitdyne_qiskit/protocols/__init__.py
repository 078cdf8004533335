"""What is done in each round and what a shot's value is."""
