"""Clusters of scenarios, their bounds and their adaptive refinement."""
