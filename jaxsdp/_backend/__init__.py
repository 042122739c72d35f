"""Linear algebra, control flow, compiling and threads: what depends on JAX and the machine, and on no cone."""
