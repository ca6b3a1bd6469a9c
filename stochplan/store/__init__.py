"""A job's folder: its files, its result, its checkpoint and its provenance."""
