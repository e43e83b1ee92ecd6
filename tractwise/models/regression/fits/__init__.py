"""A regression's fits, one for each way of fitting, and their reports."""
