"""Progressive hedging, the L-shaped method and the extensive form."""
