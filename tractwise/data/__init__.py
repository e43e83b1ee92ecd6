"""Tables, formulas and input checks."""
