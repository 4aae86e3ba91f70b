"""The driver, and everything that all methods share."""
