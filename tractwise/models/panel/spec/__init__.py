"""A panel's specification, and the reading and checks that lead to it."""
