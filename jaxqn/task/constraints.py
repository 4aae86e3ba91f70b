"""The user's constraints, traced once and written as one vector: lower ≤ c(x) ≤ upper."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.problems.box import Box
from jaxqn.task.layout import Layout
from jaxqn.tracing.traced import Traced


@pytree_dataclass
class Constraints:
    """The traced function c and its bounds. It may return several arrays, which are joined."""

    function: Traced
    sides: Box  # For each array that c returns, this has bounds that broadcast to its shape.
    kept: list[Array]  # For each array that c returns, this is 1 where `keep_feasible` is set.
    # This packs the arrays that c returns, in the dtype of the packed variables.
    layout: Layout = static()
    structure: Any = static()  # This is the pytree structure of what c returns.

    @staticmethod
    def of(
        function: Traced, shapes: Any, sides: Box, kept: list[Array], dtype: np.dtype
    ) -> "Constraints":
        leaves, structure = jax.tree.flatten(shapes)
        layout = Layout(tuple(leaf.shape for leaf in leaves), (dtype,) * len(leaves))
        return Constraints(function, sides, kept, layout, structure)

    def values(self, variables: list[Array]) -> Array:
        return self.layout.pack(jax.tree.leaves(self.function(variables)[0]))

    def _flat(self, settings: list[Array]) -> Array:
        """Broadcast one setting to each array that c returns, and join them into a vector."""
        return self.layout.pack(list(map(xp.broadcast_to, settings, self.layout.shapes)))

    def range(self) -> Box:
        """Return the lower and upper bounds on c(x), as vectors."""
        return Box(self._flat(self.sides.lower), self._flat(self.sides.upper))

    def keeps_feasible(self) -> Array:
        return self._flat(self.kept) != 0

    def shaped(self, entries: Array) -> Any:
        """Turn a vector with an entry for each constraint into a pytree like the value of c."""
        return self.structure.unflatten(self.layout.unpack(entries))
