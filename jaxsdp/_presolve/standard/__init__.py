"""Rewritings of a problem in standard form. `solve` applies them where it knows the values."""
