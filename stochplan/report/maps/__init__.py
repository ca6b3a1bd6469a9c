"""The map of a grid and its plan."""
