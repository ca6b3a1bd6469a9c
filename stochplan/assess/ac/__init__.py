"""A dispatch in the AC power flow, on the grid as planned."""
