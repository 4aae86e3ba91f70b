"""Vectors, loops and small linear algebra that every other layer uses."""
