"""One module for each command, with its `SUMMARY`, `add_options` and `run`.

Only `run` may import anything slow, so that --help answers at once.
"""
