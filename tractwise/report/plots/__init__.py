"""Plots, drawn from plain arrays and tables. matplotlib is imported only when one is asked for."""
