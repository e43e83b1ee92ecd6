"""Expected counts from standard rates."""
