"""The tables that the manual uses."""
