"""CrimeStat's regressions on one row for each area."""
