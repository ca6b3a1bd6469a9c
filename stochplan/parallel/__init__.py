"""Running on many cores and ranks: starting them, sharing tasks out, and stopping."""
