"""Find which entries of a matrix are nonzero, and factor sparse matrices on the host."""
