"""What a fitted regression says."""
