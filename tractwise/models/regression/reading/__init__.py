"""Reads a PyMC graph, whoever wrote it, into the `LatentModel` that our samplers take."""
