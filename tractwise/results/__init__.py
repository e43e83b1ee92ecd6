"""Fits, and their files."""
