"""Read bounds on two variables, for which [[a, b], [c, d]] has two possible meanings.

    as SciPy's (low, high) pairs:   a ≤ x[0] ≤ b,   c ≤ x[1] ≤ d
    as the sides (lower, upper):    a ≤ x[0] ≤ c,   b ≤ x[1] ≤ d

`minimize` takes both forms. The other solvers take only the sides, but are often given pairs by
mistake. If the meaning is in doubt, the bounds are refused.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.numerics.checks import is_traced


class _Reading(NamedTuple):
    """The bounds that result from one of the two meanings."""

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
        """Whether the bounds are in order and leave a variable free, as intended ones would."""
        return (self.lower <= self.upper).all() & (self.lower < self.upper).any()

    def as_advice(self) -> str:
        """Return a sentence that tells how to write these bounds without ambiguity."""
        (a, b), (c, d) = self.lower.tolist(), self.upper.tolist()
        ranges = f"{a:g} <= x[0] <= {c:g} and {b:g} <= x[1] <= {d:g}"
        return f"For {ranges}, write jaxqn.Bounds([{a:g}, {b:g}], [{c:g}, {d:g}])."


def read(given: Any, allow_pairs: bool) -> tuple[Any, Any]:
    """Return the lower and the upper bounds.

    Ambiguous bounds raise an error. Traced ones cannot, and get NaN as their lower bounds instead,
    so that the solve ends with `Status.INVALID_BOUNDS`.
    """
    if isinstance(given, tuple) and all(isinstance(row, jax.Array) for row in given):
        # JAX's libraries write the sides as a tuple of two JAX arrays, and SciPy's pairs are never
        # written so.
        return given[0], given[1]
    library = jnp if is_traced(given) else np
    pairs, sides = _Reading.of(zip(*given, strict=True), library), _Reading.of(given, library)
    has_tuples = isinstance(given, list | tuple) and all(isinstance(row, tuple) for row in given)
    is_list_of_tuples = has_tuples and isinstance(given, list)
    if allow_pairs and is_list_of_tuples:
        return pairs
    differ = (pairs.lower != sides.lower).any() | (pairs.upper != sides.upper).any()
    if allow_pairs:
        # SciPy's manual writes pairs such as ((0, None), (0, None)), which as sides would fix x[0].
        may_be_sides = sides.is_valid & ~(sides.fixes_some & has_tuples)
        is_ambiguous = differ & pairs.is_valid & may_be_sides
        are_pairs = pairs.is_valid | ~sides.is_valid
    else:
        resemble_pairs = sides.fixes_some | (is_list_of_tuples & ~pairs.fixes_some)
        is_ambiguous = differ & pairs.is_valid & resemble_pairs
        are_pairs = False
    if library is np and is_ambiguous:
        raise ValueError(
            "These bounds are ambiguous: they could be two (low, high) pairs, or (lower, upper). "
            f"{pairs.as_advice()} {sides.as_advice()}"
        )
    lower, upper = library.where(are_pairs, library.stack(pairs), library.stack(sides))
    return library.where(is_ambiguous, np.nan, lower), upper
