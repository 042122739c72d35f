"""A problem inside the solver: its checks, structure, layout, residual, scaling and accuracy."""
