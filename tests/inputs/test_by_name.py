"""Bounds, fixed flags and starts that name only some of the parameters."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxqn

START = {"a": 0.5, "b": np.zeros(2), "inner": collections.OrderedDict(d=0.0, c=0.0)}
T = np.linspace(0, 10, 60)
Y = 40 * np.exp(-0.3 * T) * np.cos(5 * T) + 7


def bowl(p):
    return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(p))


def ringing(t, a, k, w, c):
    return a * jnp.exp(-k * t) * jnp.cos(w * t) + c


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"bounds": {"a": (0, 1)}}, [1, 2, 2, 2, 2]),
        ({"bounds": {"b": (None, [1, 3]), "inner": {"c": jaxqn.Bounds(4)}}}, [2, 1, 2, 2, 4]),
        ({"bounds": {"inner": (3, None), "a": None}}, [2, 2, 2, 3, 3]),
        ({"bounds": jaxqn.Bounds({"b": 3})}, [2, 3, 3, 2, 2]),
        ({"fixed": {"inner": {"c": True}}}, [2, 2, 2, 2, 0]),
    ],
)
def test_the_other_keys_are_free(keywords, expected, precision):
    close(np.hstack(jax.tree.leaves(jaxqn.minimize(bowl, START, **keywords).x)), expected, 1e-5)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": {"aa": (0, 1)}}, "'aa'"),
        ({"bounds": jaxqn.Bounds({"inner": {"e": 0}})}, "'e'"),
        ({"fixed": {"z": True}}, "'z'"),
        ({"fixed": {"a": {"z": True}}}, "'z'"),
        ({"bounds": {"a": 1}}, "lower, upper"),
        ({"bounds": {"b": [[0, 0], [5, 50]]}}, "Bounds"),
    ],
)
def test_a_wrong_entry_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(bowl, START, **keywords)


def test_a_named_bound_may_be_traced():
    def solve(high):
        return jaxqn.minimize(bowl, START, bounds={"a": (0, high)}, verdict="quick").x["a"]

    close(jax.jit(jax.vmap(jax.grad(solve)))(jnp.array([1.0, 3.0])), [1, 0])


@pytest.mark.parametrize("p0", [[None, None, 4.9, None], {"w": 4.9}])
def test_part_of_a_start_is_found(p0, precision):
    fit = jaxqn.curve_fit(ringing, T, Y, p0, bounds={"k": (0, 1)})
    close(fit.p0[2], 4.9, 1e-6)
    close(fit.popt, [40, 0.3, 5, 7], 1e-4)


def test_part_of_a_pytree_is_found_under_jit():
    def fit(w):
        p0 = {"a": None, "k": None, "rest": {"w": w, "c": None}}
        return jaxqn.curve_fit(
            lambda t, p: ringing(t, p["a"], p["k"], **p["rest"]),
            T,
            Y,
            p0,
            fixed={"rest": {"w": True}},
            verdict="quick",
        )

    for found in (fit(5.0), jax.jit(fit)(5.0)):
        close(jax.tree.leaves(found.popt), [40, 0.3, 7, 5])


def test_the_signature_gives_the_names():
    fit = jaxqn.curve_fit(ringing, T, Y, {"w": 5}, fixed={"w": True}, bounds={"c": (None, 6)})
    assert fit.popt[3] == 6 and fit.stderr[2] == 0
    with pytest.raises(ValueError, match="needs a p0"):
        jaxqn.curve_fit(ringing, T, Y, {"w": 5}, fixed={"a": True})
    with pytest.raises(ValueError, match="'omega'"):
        jaxqn.curve_fit(ringing, T, Y, {"a": 1, "omega": 5})
