"""Statistics that check data and fits."""
