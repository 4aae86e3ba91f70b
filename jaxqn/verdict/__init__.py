"""Is this point a solution?

After each step, `stopping.py` says whether a convergence check is due. That check first tries the
cheap test in `certificate.py`, which ends most solves. If the certificate does not hold, the full
verdict in `full/` either finds a lower point or gives the final status.
"""
