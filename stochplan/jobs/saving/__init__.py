"""Turning what a job has found into a run's files."""
