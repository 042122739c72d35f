"""The factored method for a dual that maximises −g(y), where g is any smooth convex function."""
