"""The factored method on a problem with a smooth part. Begin reading at `step.py`."""
