"""What does the user get back?

This folder holds the `Result` of a solve, its message, and the tables in which results print.
"""
