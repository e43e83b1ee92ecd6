"""A panel's fits, their reports, and what follows from them."""
