"""Assembling and factoring the normal equations."""
