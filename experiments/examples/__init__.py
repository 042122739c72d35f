"""Programs to learn from. Each runs as `python -m experiments.examples.NAME`."""
