"""A problem inside the solver: its checks, structure, layout, residual H_τ, scaling and accuracy."""
