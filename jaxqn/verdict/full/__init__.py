"""The full verdict, which judges a point at which the certificate does not hold.

Begin with `check.py`, which runs the tests of the other files and combines their findings.
"""
