"""A regression's specification, with its priors and checks."""
