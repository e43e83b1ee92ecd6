"""The saved file and the exports. It knows no model."""
