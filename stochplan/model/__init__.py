"""The planning model: written once in Pyomo, and compiled to the matrices of a two-stage program."""
