"""The low-rank method, which keeps X = RRᵀ."""
