"""What a fitted panel says."""
