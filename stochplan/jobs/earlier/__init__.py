"""Using an earlier run: as a start, or for questions about other plans."""
