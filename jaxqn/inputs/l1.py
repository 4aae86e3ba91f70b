"""Minimise f(x) + Σ wᵢ|xᵢ| by rewriting it as a smooth problem with bounds.

Each variable is split into two halves, x = u − v with u, v ≥ 0, and its penalty becomes w·(u + v).
At a minimum at least one half is zero, so that u + v = |x|. Where both halves are on their bound, x
is exactly 0. `split` rewrites the problem, and `join` converts the result back.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.inputs.bounds import spread_over
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.results.result import Result
from jaxqn.runtime.job import Request
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import Skeleton, partition


@dataclasses.dataclass(frozen=True)
class _JoiningSkeleton:
    """A substitute for the skeleton of x, which builds x = u − v from the halves.

    With it, the objective and the callback see x although the solver works on the halves.
    """

    skeleton: Skeleton

    def fill(self, halves: list[Any]) -> Any:
        return self.skeleton.fill([u - v for u, v in halves])


@pytree_dataclass
class _Penalised:
    """The objective f(u − v) + Σ w·(u + v)."""

    fun: Callable[..., Any]  # This is f as a function of the halves.
    weights: list[Array]
    has_aux: bool = static()

    def __call__(self, halves: list[Array], *args: Any) -> Any:
        output = self.fun(halves, *args)
        value, aux = output if self.has_aux else (output, None)
        with usual_rules():
            value = value + sum(
                jnp.sum(w * (u + v)) for w, (u, v) in zip(self.weights, halves, strict=True)
            )
        return (value, aux) if self.has_aux else value


@pytree_dataclass
class _OfHalves:
    """A function of x, made into a function of the halves u and v."""

    fun: Callable[..., Any]
    skeleton: Skeleton = static()

    def __call__(self, halves: list[Array], *args: Any) -> Any:
        return self.fun(_JoiningSkeleton(self.skeleton).fill(halves), *args)


def read_weights(l1: Any, x0: list[Any], skeleton: Skeleton) -> list[Any]:
    """Check `l1=`, and return the weights for each array of variables."""
    if any(map(jnp.iscomplexobj, x0)):
        raise ValueError("l1 needs real variables; split complex ones into their two parts.")
    weights = spread_over(l1, 0.0, x0, skeleton, "l1")
    if not all(is_traced(w) or np.all((w >= 0) & (w < np.inf)) for w in weights):
        raise ValueError(f"l1 must be finite, and zero or more; got {repr(l1)[:80]}.")
    return weights


@usual_rules()
def split(request: Request, weights: list[Any]) -> Request:
    """Return the request in terms of the halves, stacked along a new first axis."""
    if getattr(request.method, "preconditioner", None) is not None:
        raise ValueError("l1 splits each variable in two, so it cannot take a preconditioner.")
    x0, call = request.x0, request.call
    library = (
        jnp
        if any(isinstance(leaf, Array) for leaf in jax.tree.leaves((x0, weights, request.bounds)))
        else np
    )

    def halves(w: Any, like: Any, for_u: Any, for_v: Any) -> Any:
        """Stack u = max(for_u, 0) and v = max(−for_v, 0), for a start or for one side's bounds.

        A variable with no penalty stays whole in u, since u + v would otherwise be undetermined.
        """
        u = library.where(w == 0, for_u, library.maximum(for_u, 0))
        v = library.where(w == 0, 0, library.maximum(-for_v, 0))
        zeros = library.zeros_like(like)
        return library.stack([u + zeros, v + zeros]).astype(like.dtype)

    infinities: list[Any] = [np.inf] * len(x0)
    lower, upper = request.bounds or ([-limit for limit in infinities], infinities)
    start = list(map(halves, weights, x0, x0, x0))
    penalised = _Penalised(_OfHalves(call.fun, call.skeleton), weights, call.has_aux)
    callback, constraints, skeleton = request.callback, request.constraints, partition(start)[1]
    if constraints is not None:
        whole, sides = constraints
        of_halves = _OfHalves(whole.fun, call.skeleton)
        constraints = dataclasses.replace(whole, fun=of_halves, skeleton=skeleton), sides
    return request._replace(
        call=dataclasses.replace(call, fun=penalised, skeleton=skeleton),
        constraints=constraints,
        x0=start,
        # Since v is the negative part of x, its lower bound comes from the upper bound of x, and
        # its upper bound from the lower.
        bounds=(
            list(map(halves, weights, x0, lower, upper)),
            list(map(halves, weights, x0, upper, lower)),
        ),
        callback=callback
        and dataclasses.replace(callback, skeleton=_JoiningSkeleton(call.skeleton)),  # type: ignore[arg-type]
        true_inverse=False,
    )


@jax.jit
@usual_rules()
def _joined(
    weights: list[Array],
    x: list[Array],
    grad: list[Array],
    pressed: list[Array],
    suspects: list[Array],
    history: Any,
) -> Any:
    """Convert the arrays of a result from the halves to x, and return the excess penalty last."""

    def least_subgradient(w: Array, halves: Array, slopes: Array) -> Array:
        """Return the subgradient nearest to zero."""
        (u, v), (of_u, of_v) = halves, slopes
        at_zero = jnp.minimum(of_u, 0) - jnp.minimum(of_v, 0)
        return jnp.where((u > v) | (w == 0), of_u, jnp.where(u < v, -of_v, at_zero))

    def active_bound(w: Array, halves: Array, signs: Array) -> Array:
        """Return −1 or 1 where the user's lower or upper bound holds x, and otherwise 0."""
        (u, v), (of_u, of_v) = halves, signs
        return jnp.where(
            (u > v) | (w == 0),
            of_u,
            jnp.where(u < v, -of_v, jnp.maximum(of_u, 0) - jnp.maximum(of_v, 0)),
        )

    # While both halves are positive, the penalty w·(u + v) exceeds w·|x| by 2w·min(u, v).
    overlap = sum(jnp.sum(2 * w * jnp.minimum(u, v)) for w, (u, v) in zip(weights, x, strict=True))
    return (
        [u - v for u, v in x],
        list(map(least_subgradient, weights, x, grad)),
        list(map(active_bound, weights, x, pressed)),
        [u | v for u, v in suspects],
        history and [rows[:, 0] - rows[:, 1] for rows in history],
        jax.lax.stop_gradient(overlap),
    )


def join(result: Result, weights: list[Any]) -> Result:
    """Return the result in terms of x."""
    diagnosis, history = result._diagnosis, result.history
    assert diagnosis is not None
    x, grad, pressed, suspects, path, overlap = _joined(
        weights, result.x, result.grad, result._pressed, diagnosis.suspects, history and history.x
    )
    return dataclasses.replace(
        result,
        x=x,
        fun=result.fun - overlap.astype(result.fun.dtype),
        cost=result.cost - overlap.astype(result.cost.dtype),
        grad=grad,
        hess_inv=None,
        history=history and history._replace(x=path),
        _pressed=pressed,
        _diagnosis=diagnosis._replace(suspects=suspects),
    )
