"""A plan as a table, as a first-stage solution, and as sums of money and of assets."""
