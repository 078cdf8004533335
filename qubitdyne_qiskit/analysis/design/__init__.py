"""Choosing every round's angle by the gradient of an exact figure of merit."""
