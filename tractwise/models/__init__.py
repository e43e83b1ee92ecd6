"""Models, their families and their priors."""
