"""The public entry points and their method tables."""
