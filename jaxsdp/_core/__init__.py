"""The outer loop, the filter, what the loop asks of a method, and Krylov solvers."""
