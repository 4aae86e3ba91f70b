"""What did the user mean?

These files check the arguments of a solver, in all the forms that we and SciPy accept, and convert
them to the one form that the runtime takes.
"""
