"""Warnings about a case whose settings look like mistakes."""
