"""SPICE (Lam et al., Magn Reson Med 76:1059, 2016): a subspace from training data, maps from sparse data."""
