"""What all methods share: the outer loop, the filter, their interface and their results."""
