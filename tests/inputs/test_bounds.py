import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close, random_definite

import jaxqn
from jaxqn import Bounds, Status
from jaxqn.inputs.bounds import read_bounds
from jaxqn.inputs.start import read_start
from jaxqn.lab.problems import rosenbrock

INF = np.inf


def read(bounds, x0=(0.0, 0.0), allow_pairs=True):
    variables, skeleton = read_start(x0)
    sides = read_bounds(bounds, variables, skeleton, allow_pairs)
    return [
        np.concatenate(
            [np.broadcast_to(b, v.shape).ravel() for b, v in zip(side, variables, strict=True)]
        ).tolist()
        for side in sides
    ]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, 1), [[0, 0], [1, 1]]),
        ((None, [1, 2]), [[-INF, -INF], [1, 2]]),
        (Bounds(upper=3), [[-INF, -INF], [3, 3]]),
        (scipy.optimize.Bounds(0, [1, 2]), [[0, 0], [1, 2]]),
        (scipy.optimize.Bounds(0, 1), [[0, 0], [1, 1]]),
        ([(0, 1), (2, None)], [[0, 2], [1, INF]]),
        (((0, 5), (1, 2)), [[0, 1], [5, 2]]),  # only the pairs are ordered
        (([1, 0], [2, 3]), [[1, 0], [2, 3]]),  # only the sides are
        (((0, None), (0, None)), [[0, 0], [INF, INF]]),  # both are, and SciPy's holds
        ([np.array([0, 2]), np.array([0, 2])], [[0, 0], [2, 2]]),  # the sides would pin all
        (zip([0, 1], [5, 6], strict=True), [[0, 1], [5, 6]]),
        ([(0, 1)], [[0, 0], [1, 1]]),
        (((0, 1), (1, 2)), [[0, 1], [1, 2]]),  # both readings agree
        (([0, 0], [5, 5]), [[0, 0], [5, 5]]),  # the pairs would pin all
    ],
)
def test_spellings(bounds, expected):
    assert read(bounds) == expected


def test_pairs_pytrees_and_least_squares_reading():
    assert read([(0, 1)], 0.5) == [[0], [1]]
    assert read(np.array([[0, 1], [2, 3], [4, 5]]), [0, 0, 0]) == [[0, 2, 4], [1, 3, 5]]
    assert read(([0, 1], [2, 3]), allow_pairs=False) == [[0, 1], [2, 3]]
    x0 = {"a": np.zeros(2), "b": {"c": 0.0, "d": 0.0}}
    assert read(({"a": [1, 2], "b": None}, 7), x0) == [[1, 2, -INF, -INF], [7] * 4]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "at most its upper"),
        ((np.nan, 0), "at most its upper"),
        (([0, 0, 0], 1), "does not fit"),
        ([(0, 1)] * 3, r"2 \(low, high\) pairs"),
        (("a", 1), "must be a number"),
    ],
)
def test_mistakes(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(bounds)


def test_a_list_of_pairs_for_a_pytree_is_shown_the_right_form():
    with pytest.raises(ValueError, match="sides like x0"):
        read([(0, 1)] * 3, {"a": 0.0, "b": 0.0, "c": 0.0})


def test_traced_bounds_on_a_pytree():
    def solve(lower):
        fun = lambda p: jnp.sum((p["a"] + 1) ** 2) + (p["b"] - 9) ** 2  # noqa: E731
        bounds = ({"a": lower, "b": None}, 4)
        return jaxqn.minimize(fun, {"a": jnp.ones(2), "b": 0.0}, bounds=bounds, method="lbfgs")

    result = jax.jit(jax.vmap(solve))(jnp.array([-5.0, 2.0, 5.0]))
    assert result.status.tolist() == [0, 0, Status.INVALID_BOUNDS]
    close(result.x["a"][:2], [[-1, -1], [2, 2]])
    close(result.x["b"][:2], 4)


def test_no_evaluation_leaves_the_box():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    result = jaxqn.minimize(fun, [5, -5, 0], bounds=(-0.5, 0.7))
    jax.effects_barrier()
    assert result.success and len(seen) >= result.nfev
    assert np.min(seen) >= -0.5 and np.max(seen) <= 0.7


def least_squares_cost(x, matrix, b):
    return jnp.sum((matrix @ x - b) ** 2) / 2


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton"])
def test_random_box_problems_match_an_exact_solver(method):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        args = random_definite(rng, 12), 30 * rng.normal(size=12)
        exact = scipy.optimize.lsq_linear(*args, bounds=(-1, 1), method="bvls", tol=1e-14).x
        result = jaxqn.minimize(
            least_squares_cost, rng.normal(size=12), args, method=method, bounds=(-1, 1)
        )
        assert result.success
        close(result.x, exact, 1e-8)
