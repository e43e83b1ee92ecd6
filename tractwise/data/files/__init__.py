"""Reading a table from a file, in any format."""
