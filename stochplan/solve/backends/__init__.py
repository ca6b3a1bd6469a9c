"""Solvers, mpi-sppy, MPI ranks and stopping."""
