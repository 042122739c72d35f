"""Compare jaxsdp with other solvers. Run each as `python -m experiments.benchmarks.NAME`."""
