"""What the models share: checked inputs, priors, and the base Model and Fit."""
