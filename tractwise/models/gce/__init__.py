"""Generalised cross entropy (Bhati 2004)."""
