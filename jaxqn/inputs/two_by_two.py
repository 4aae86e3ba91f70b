"""Read bounds on two variables, where [[a, b], [c, d]] could be two pairs or the two sides.

`minimize` takes both forms. The other solvers take only the sides, but are often given pairs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.numerics.checks import is_traced


class _Reading(NamedTuple):
    lower: Any
    upper: Any

    @staticmethod
    def of(sides: Any, library: Any) -> "_Reading":
        lower, upper = sides

        def side(limits: Any, missing: float) -> Any:
            return library.asarray([missing if v is None else v for v in limits], float)

        return _Reading(side(lower, -np.inf), side(upper, np.inf))

    @property
    def fixes_some(self) -> Any:
        return (self.lower == self.upper).any()

    @property
    def is_valid(self) -> Any:
        """Nobody means bounds that leave nothing to solve for."""
        return (self.lower <= self.upper).all() & (self.lower < self.upper).any()

    def written(self) -> str:
        (a, b), (c, d) = self.lower.tolist(), self.upper.tolist()
        ranges = f"{a:g} <= x[0] <= {c:g} and {b:g} <= x[1] <= {d:g}"
        return f"For {ranges}, write jaxqn.Bounds([{a:g}, {b:g}], [{c:g}, {d:g}])."


def read(nest: Any, allow_pairs: bool) -> tuple[Any, Any]:
    """Return the lower and upper bounds. A traced nest that is ambiguous gives NaN for them."""
    if isinstance(nest, tuple) and all(isinstance(row, jax.Array) for row in nest):
        return nest[0], nest[1]  # JAX's libraries write the sides so, and SciPy's pairs never are.
    library = jnp if is_traced(nest) else np
    pairs, sides = _Reading.of(zip(*nest, strict=True), library), _Reading.of(nest, library)
    has_tuples = isinstance(nest, list | tuple) and all(isinstance(row, tuple) for row in nest)
    is_list_of_tuples = has_tuples and isinstance(nest, list)
    if allow_pairs and is_list_of_tuples:
        return pairs
    differ = (pairs.lower != sides.lower).any() | (pairs.upper != sides.upper).any()
    if allow_pairs:
        # SciPy's manual writes pairs such as ((0, None), (0, None)), whose sides would fix x[0].
        may_be_sides = sides.is_valid & ~(sides.fixes_some & has_tuples)
        is_ambiguous = differ & pairs.is_valid & may_be_sides
        are_pairs = pairs.is_valid | ~sides.is_valid
    else:
        look_like_pairs = sides.fixes_some | (is_list_of_tuples & ~pairs.fixes_some)
        is_ambiguous = differ & pairs.is_valid & look_like_pairs
        are_pairs = False
    if library is np and is_ambiguous:
        raise ValueError(
            "These bounds are ambiguous: they could be two (low, high) pairs, or (lower, upper). "
            f"{pairs.written()} {sides.written()}"
        )
    lower, upper = library.where(are_pairs, library.stack(pairs), library.stack(sides))
    return library.where(is_ambiguous, np.nan, lower), upper
