"""Neighbour graphs, aligned to the data by id."""

__all__: list[str] = []
