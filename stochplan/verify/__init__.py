"""Joining a bound for every plan with the verified cost of one. `loop.py` has the outline."""
