"""Area effects: their priors, and those as PyMC distributions."""
