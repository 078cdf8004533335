"""Measurements that are aimed at one state: the search for their rounds, and their scores."""
