"""Hosting capacity: how much more load or generation each bus takes."""
