"""The saved report: one file that needs no network, with its interactive map."""
