"""`minimize`: from two JAX functions to a program, and from its answer back to their pytrees."""
