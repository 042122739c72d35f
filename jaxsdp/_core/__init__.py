"""The outer loop, the filter, what a method provides, its results, and Krylov solvers."""
