"""Whole jobs: from a case, over the ranks, to a folder of results."""
