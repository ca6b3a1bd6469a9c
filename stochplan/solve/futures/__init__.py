"""Adaptive investment: a subproblem for each future, hedged on the scenario tree."""
