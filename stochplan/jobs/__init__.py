"""Whole jobs, one module for each command: from a case, over the ranks, to a folder of results."""
