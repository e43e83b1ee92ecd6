"""What works across models: diagnose, compare, cross_validate and load."""
