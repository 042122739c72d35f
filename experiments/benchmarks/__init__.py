"""Measurements of jaxsdp beside its peers. Each runs as `python -m experiments.benchmarks.NAME`."""
