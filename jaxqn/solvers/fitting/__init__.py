"""What does `curve_fit` add to least squares?

It reads the data, searches for a start, and estimates the errors of the parameters.
"""
