"""Count the restarts of a method, so that its result can mention them.

A restart is a step that the method's own formulas did not give. Either the method has discarded its
matrix after a line search failed, or a convergence check has found a step from the true Hessian.
"""

from typing import NamedTuple

from jax import Array

from jaxqn.numerics.arrays import xp


class Restarts(NamedTuple):
    """How many restarts there have been, and when."""

    total: Array
    first: Array  # The first restart stepped from the iterate with this number.
    latest: Array  # The latest restart stepped from the iterate with this number.
    is_pending: Array  # The matrix has been discarded, and no step has been taken since.

    @staticmethod
    def none() -> "Restarts":
        return Restarts(xp.int32(0), xp.int32(0), xp.int32(0), xp.array(False))

    def after_search(
        self, iterate: Array, moved: Array, is_imposed: Array, failed: Array
    ) -> "Restarts":
        """Count the step of this search if it was a restart.

        A search that fails at the solution is not a restart, since no step follows it.
        """
        counts = moved & (self.is_pending | is_imposed)
        return Restarts(
            total=self.total + counts,
            first=xp.where(self.total == 0, iterate, self.first),
            latest=xp.where(counts, iterate, self.latest),
            is_pending=(self.is_pending & ~moved) | failed,
        )
