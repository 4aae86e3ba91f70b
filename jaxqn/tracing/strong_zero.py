"""Evaluate a derivative with the rule that zero times anything is zero, even 0·∞ and 0·NaN.

The chain rule gives NaN where an infinite factor meets a zero one. That happens in 0ᵇ, in a norm at
zero, in 1/(1 + exp(x)) for large x, and in the branch that a `where` does not take. In each case
the zero says that the infinite factor has no influence.

The program for a derivative also computes values of the function, which the function may test for
NaN. Those must not change. So the rule is applied only in the operations that depend on a *seed*,
which is the tangent or cotangent that the derivative is applied to. A variable that depends on a
seed is called *seeded*.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.tree_util import Partial

from jaxqn.tracing.traced import Traced, equations, trace, with_steps

# These operations can have an infinite or NaN value or slope at a finite, moderate argument.
_SINGULAR = frozenset(
    """
    acos acosh asin atan2 atanh cbrt cosh div erf_inv exp exp2 expm1 lgamma log log1p pow rsqrt
    sinh sqrt
    """.split()  # noqa: SIM905
)
_CALLS = ("jit", "closed_call", "checkpoint", "remat2", "shard_map")
Operations = dict[str, Callable[..., Array]]


def may_need(function: Traced) -> bool:
    """Tell whether a function has an operation with a singular point, or tests for NaN."""

    def is_singular(step: core.JaxprEqn) -> bool:
        name = step.primitive.name
        if name == "div":
            return isinstance(step.invars[1], core.Var)
        # A test for NaN, such as x != x, suggests that the function masks missing data.
        if name in ("ne", "is_finite"):
            return step.invars[0] is step.invars[-1]
        return name in _SINGULAR or (name == "integer_pow" and step.params["y"] < 0)

    return any(map(is_singular, equations(function.jaxpr)))


def _multiply(a: Array, b: Array) -> Array:
    """Return a·b, or 0 if either factor is 0."""
    product = lax.mul(a, b)
    return jnp.where(jnp.isnan(product) & ((a == 0) | (b == 0)), 0, product)


def _divide(a: Array, b: Array) -> Array:
    """Return a/b, or 0 if a is 0 or b is infinite."""
    quotient = lax.div(a, b)
    return jnp.where(jnp.isnan(quotient) & ((a == 0) | jnp.isinf(b)), 0, quotient)


def _divide_linearly(a: Array, b: Array) -> Array:
    """Return a/b, or 0 if b is 0 or NaN. Only b is tested, so the result is linear in a."""
    return lax.div(a, jnp.where((b == 0) | jnp.isnan(b), jnp.inf, b))


@functools.lru_cache(maxsize=512)
def _replacement(operation: Callable[..., Array], types: tuple) -> core.JaxprEqn:
    """Return one equation that calls `operation` on arrays of these types."""
    return jax.make_jaxpr(jax.jit(operation))(*types).eqns[0]


def _rewrite_loop(
    body: Any, seeded: list[bool], carry: slice, operations: Operations
) -> tuple[Any, list[bool]]:
    """Rewrite the body of a loop. Return the new body, and flags for its seeded outputs.

    An output that one pass seeds is a seeded input of the next pass, so the rewriting is repeated
    until no more inputs become seeded. `carry` locates the loop's carry among the inputs. Among the
    outputs, the carry comes first.
    """
    while True:
        rewritten, outputs = _rewrite(body, seeded, operations)
        widened = list(map(operator.or_, seeded[carry], outputs))
        if widened == seeded[carry]:
            return rewritten, widened + outputs[len(widened) :]
        seeded = [*seeded[: carry.start], *widened, *seeded[carry.stop :]]


def _carry_of_a_scan(step: core.JaxprEqn) -> slice:
    """Return the positions of the carry among the inputs of a scan.

    The constants and the carry are the arrays that keep their rank in the body. The others lose an
    axis.
    """
    body = step.params["jaxpr"]

    def count_kept(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    end = count_kept(step.invars, body.in_avals)
    return slice(end - count_kept(step.outvars, body.out_avals), end)


def _rewrite_step(
    step: core.JaxprEqn, seeded: list[bool], operations: Operations
) -> tuple[core.JaxprEqn, list[bool]]:
    """Rewrite an operation that has a seeded input, and flag which of its outputs are seeded."""
    name, params = step.primitive.name, step.params

    def with_params(**changes: Any) -> core.JaxprEqn:
        return step.replace(params=params | changes)

    if name in _CALLS:
        key = "jaxpr" if "jaxpr" in params else "call_jaxpr"
        body, outputs = _rewrite(params[key], seeded, operations)
        # A replacement is traced outside `shard_map`, and would have the wrong types inside.
        return step if name == "shard_map" else with_params(**{key: body}), outputs
    if name == "cond":
        pairs = [_rewrite(branch, seeded[1:], operations) for branch in params["branches"]]
        branches, outputs_of_each = zip(*pairs, strict=True)
        return with_params(branches=branches), list(map(any, zip(*outputs_of_each, strict=True)))
    if name == "scan":
        body, outputs = _rewrite_loop(params["jaxpr"], seeded, _carry_of_a_scan(step), operations)
        return with_params(jaxpr=body), outputs
    if name == "while":
        seeded = seeded[params["cond_nconsts"] :]
        carry = slice(params["body_nconsts"], len(seeded))
        body, outputs = _rewrite_loop(params["body_jaxpr"], seeded, carry, operations)
        return with_params(body_jaxpr=body), outputs
    if name in operations and all(isinstance(v, core.Var) for v in step.invars):
        types: tuple[Any, ...] = tuple(v.aval for v in step.invars)
        if jnp.issubdtype(types[0].dtype, jnp.inexact):
            call = _replacement(operations[name], types)
            step = step.replace(primitive=call.primitive, params=call.params)
    return step, [True] * len(step.outvars)


def _rewrite(body: Any, seeded: list[bool], operations: Operations) -> tuple[Any, list[bool]]:
    """Replace the named `operations` wherever they depend on a seed.

    `seeded` has a flag for each of the last inputs of the jaxpr. Return the new jaxpr, and flags
    for which of its outputs are seeded.
    """
    jaxpr, steps = getattr(body, "jaxpr", body), []
    seeded_variables = set(itertools.compress(reversed(jaxpr.invars), reversed(seeded)))

    def flags(atoms: Any) -> list[bool]:
        return [isinstance(atom, core.Var) and atom in seeded_variables for atom in atoms]

    for step in jaxpr.eqns:
        if any(inputs := flags(step.invars)):
            step, outputs = _rewrite_step(step, inputs, operations)
            seeded_variables.update(itertools.compress(step.outvars, outputs))
        steps.append(step)
    return with_steps(body, steps), flags(jaxpr.outvars)


def applied(derivative: Callable[..., Any]) -> Callable[..., Any]:
    """Return the derivative with the rule applied in its products and quotients.

    Every argument of `derivative` must be a seed.
    """

    def with_rule(*seeds: Any) -> Any:
        traced, _ = trace(derivative, *seeds)
        seeded = [True] * len(jax.tree.leaves(seeds))
        jaxpr, _ = _rewrite(traced.jaxpr, seeded, {"mul": _multiply, "div": _divide})
        return Traced(traced.constants, jaxpr, traced.output)(*seeds)

    return with_rule


def with_finite_coefficients(linear_map: Callable[[Any], Any], example: Any) -> Partial:
    """Return a linear map, as a pytree, with 0 in place of each coefficient that is not finite.

    Unlike the result of `applied`, this map is still linear, and so can be transposed. The two
    agree wherever the result of `applied` is finite. `example` has the shapes and dtypes of the
    map's input.
    """

    def finite(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.where(jnp.isfinite(leaf), leaf, 0) if is_float else leaf

    linear = jax.linearize(linear_map, jax.tree.map(jnp.zeros_like, example))[1]
    traced, _ = trace(lambda linear, v: linear(v), linear, example)
    seeded = [True] * len(jax.tree.leaves(example))
    jaxpr, _ = _rewrite(traced.jaxpr, seeded, {"div": _divide_linearly})
    rewritten = Traced(traced.constants, jaxpr, traced.output)
    return Partial(Traced.__call__, rewritten.given(jax.tree.map(finite, linear)))
