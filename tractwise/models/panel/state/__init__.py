"""The Bayesian panel as the regression's engine sees it: its state is a Gaussian effect."""
