"""Rules on the plan as a whole: given rows, excluded plans, and decisions that adapt to the future."""
