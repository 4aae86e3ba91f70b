"""The user's constraints, traced once, as one vector between two bounds."""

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
    function: Traced
    sides: Box  # for each of the function's arrays, bounds that broadcast to it
    kept: list[Array]  # likewise, 1 for `keep_feasible`
    layout: Layout = static()  # of those arrays, in the dtype of the packed variables
    structure: Any = static()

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
        return self.layout.pack(list(map(xp.broadcast_to, settings, self.layout.shapes)))

    def range(self) -> Box:
        return Box(self._flat(self.sides.lower), self._flat(self.sides.upper))

    def keeps_feasible(self) -> Array:
        return self._flat(self.kept) != 0

    def shaped(self, entries: Array) -> Any:
        """Give one entry for each constraint the structure of their values."""
        return self.structure.unflatten(self.layout.unpack(entries))
