"""Rewritings of a program, one to a file, each with its way back."""
