"""Finding another dispatch for the samples that fail in AC."""
