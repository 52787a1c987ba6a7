"""Reconstruction in a temporal subspace: the shared operator, its solvers, and the methods on them."""
