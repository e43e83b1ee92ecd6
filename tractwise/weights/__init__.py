"""Neighbour graphs and distance rules, aligned to the data by id."""

from tractwise.weights.contiguity import Contiguity
from tractwise.weights.distance import Distance

__all__ = ["Contiguity", "Distance"]
