"""What a fitted GCE model says."""
