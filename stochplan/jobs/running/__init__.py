"""What every job needs to run: its case, its ranks and its timed phases."""
