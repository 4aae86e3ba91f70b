"""Does a solve run on the host, compiled, or batched?

`job.py` traces the user's functions into a `Job`, and `solve.py` chooses one of two ways to run it:

- A *plain call* is one that is under no JAX transformation and has no sharded arrays. It can run
  *on the host*, which means in Python and NumPy with only the function and its derivatives
  compiled. It changes to a compiled loop when that saves time (`plain.py`).
- Any other call becomes one compiled program (`whole.py`).

Both ways use `solver.py` to iterate, and `outcome.py` to build the result.
"""
