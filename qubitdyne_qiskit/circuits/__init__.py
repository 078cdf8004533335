"""Gates, circuit builders and compilation."""
