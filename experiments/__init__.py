"""Benchmarks and examples. Run one from the checkout as `python -m experiments.NAME`."""
