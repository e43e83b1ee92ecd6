"""The dual problem of generalised cross entropy (Bhati 2004), on plain arrays."""
