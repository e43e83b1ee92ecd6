"""Engines. They take arrays and know nothing of tables."""
