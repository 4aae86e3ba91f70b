"""Iterative methods for linear systems, and for the point of least norm in a convex hull."""
