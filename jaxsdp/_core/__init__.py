"""The outer loop, the filter, what a method provides, and its results."""
