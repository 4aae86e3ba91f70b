"""Standard test problems with known minima."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.numerics.checks import unknown_name


class StandardProblem(NamedTuple):
    """A test problem with a known solution, as `problem` returns it.

    Attributes:
        name: The name of the problem.
        fun: The function to minimise, which takes a vector.
        x0: The usual starting point.
        solution: A global minimiser.
        minimum: The value of `fun` at `solution`.

    Examples:
        >>> from jaxqn import lab
        >>> quadratic = lab.problem("quadratic")
        >>> print(quadratic.solution, quadratic.minimum)
        [-1. -1.] -1.0
    """

    name: str
    fun: Callable[[Any], Array]
    x0: np.ndarray
    solution: np.ndarray
    minimum: float


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def stiff_bowl(x: Array) -> Array:
    """A convex function whose Hessian has a condition number of 10⁴ at the minimum."""
    weights = np.logspace(-4, 0, len(x)).astype(x.dtype)
    return jnp.sum(weights * (x**2 + 0.1 * x**4)) / 2


def quadratic(x: Array) -> Array:
    return 3 * x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + 3 * x[0] - x[1]


def quartic(x: Array) -> Array:
    return (x[0] - 2) ** 4 + (x[1] - 2 * x[0]) ** 2


def parabolic_valley(x: Array) -> Array:
    return (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2


def powell(x: Array) -> Array:
    squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
    return squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def beale(x: Array) -> Array:
    powers = jnp.stack([x[1], x[1] ** 2, x[1] ** 3])
    return jnp.sum((jnp.array([1.5, 2.25, 2.625], x.dtype) - x[0] * (1 - powers)) ** 2)


def himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def wood(x: Array) -> Array:
    valleys = rosenbrock(x[:2]) + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    return valleys + 10 * (x[1] + x[3] - 2) ** 2 + (x[1] - x[3]) ** 2 / 10


def saddle(x: Array) -> Array:
    """A function with a saddle point at the origin, and minima at (0, ±√½)."""
    return x[0] ** 2 - x[1] ** 2 + x[1] ** 4


# Each entry holds the function, the starting point, the solution and the minimum value.
_TABLE: dict[str, tuple[Any, list[float], list[float], float]] = {
    "beale": (beale, [1, 1], [3, 0.5], 0),
    "himmelblau": (himmelblau, [0, 0], [3, 2], 0),
    "parabolic-valley": (parabolic_valley, [0, 3], [1, 1], 0),
    "powell": (powell, [3, -1, 0, 1], [0, 0, 0, 0], 0),
    "quadratic": (quadratic, [3, 3], [-1, -1], -1),
    "quartic": (quartic, [0, 3], [2, 4], 0),
    "rosenbrock": (rosenbrock, [-1.2, 1], [1, 1], 0),
    "saddle": (saddle, [1, 0], [0, 0.5**0.5], -0.25),
    "stiff-bowl": (stiff_bowl, [1, 1], [0, 0], 0),
    "wood": (wood, [-3, -1, -3, -1], [1, 1, 1, 1], 0),
}
_ANY_SIZE = ("rosenbrock", "stiff-bowl")


def problem_names() -> list[str]:
    """List the test problems.

    Returns:
        The names that `problem` accepts.

    Examples:
        >>> from jaxqn import lab
        >>> lab.problem_names()[:3]
        ['beale', 'himmelblau', 'parabolic-valley']
    """
    return list(_TABLE)


def problem(name: str, size: int | None = None) -> StandardProblem:
    """Look up a test problem by its name.

    Args:
        name: One of `problem_names()`, in any letter case.
        size: The number of variables. "rosenbrock" and "stiff-bowl" take any size from 2 up, and
            the other problems have a fixed size.

    Returns:
        A `StandardProblem`.

    Examples:
        >>> from jaxqn import lab
        >>> lab.problem("rosenbrock", 4).x0
        array([-1.2,  1. , -1.2,  1. ])
    """
    key = name.lower().replace("_", "-")
    if key not in _TABLE:
        raise ValueError(unknown_name("problem", name, _TABLE))
    fun, x0, solution, minimum = _TABLE[key]
    size = len(x0) if size is None else size
    if size != len(x0) and (key not in _ANY_SIZE or size < 2):
        allowed = "2 or more" if key in _ANY_SIZE else len(x0)
        raise ValueError(f"The size of {key!r} must be {allowed}; got {size}.")
    start, minimizer = (np.resize(np.array(point, float), size) for point in (x0, solution))
    return StandardProblem(key, fun, start, minimizer, float(minimum))
