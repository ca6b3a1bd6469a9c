"""Two-stage algorithms on matrices, over MPI. Nothing here knows of electricity."""
