"""A given plan: over the full year, in AC, and against other plans."""
