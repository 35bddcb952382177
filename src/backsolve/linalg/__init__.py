"""Sparse solves for blocks of right-hand sides, Krylov loops and compiled kernels."""
