"""Neighbour graphs and distance rules, aligned to the data by id."""

from tractwise.weights.distance import Distance

__all__ = ["Distance"]
