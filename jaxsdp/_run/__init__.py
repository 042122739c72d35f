"""One solve: its compiled stages, the driving of them, and its derivatives."""
