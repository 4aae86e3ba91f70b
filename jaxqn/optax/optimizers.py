"""Whole optimisers: a direction, a sign and learning rate, and a line search.

They share these arguments:

- `learning_rate`: a number or schedule that scales the direction; the search starts from it.
- `linesearch`: one of jaxqn's searches, any optax line search, or None for none.

With a `learning_rate` and the default search, `update` without `value_fn` takes the plain step.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

from jaxqn import methods
from jaxqn.numerics.checks import require
from jaxqn.optax import directions
from jaxqn.optax.adapter import Transformation
from jaxqn.optax.steps import SearchState, damped_newton, scale_by_linesearch
from jaxqn.steps.searches import LineSearch, Wolfe

Rate = optax.ScalarOrSchedule | None
Searcher = LineSearch | optax.GradientTransformation | None

_WOLFE = Wolfe()
_TIGHT_WOLFE = methods.DFP.default_search


def _if_given_the_loss(search: Transformation) -> Transformation:
    def update(updates: Any, state: SearchState, params: Any = None, **extras: Any) -> Any:
        if extras.get("value_fn") is not None or not isinstance(state, SearchState):
            return search.update(updates, state, params, **extras)
        # Infinity tells value_and_grad_from_state that nothing is known at the new parameters.
        return updates, state._replace(value=jnp.full_like(state.value, jnp.inf))

    return Transformation(search.init, update)  # type: ignore[arg-type]  # a narrower state


def _unless_searched(direction: Transformation) -> Transformation:
    """Tell a direction that no search will shorten it, even if it is given the loss."""
    return Transformation(direction.init, functools.partial(direction.update, is_searched=False))


def _optimizer(
    direction: Transformation, learning_rate: Rate, linesearch: Searcher
) -> Transformation:
    direction = _unless_searched(direction) if linesearch is None else direction
    search: Any = optax.identity() if linesearch is None else linesearch
    if not isinstance(search, optax.GradientTransformation):
        search = scale_by_linesearch(search)
    if learning_rate is None:
        return optax.chain(direction, optax.scale(-1.0), search)
    if linesearch is _WOLFE or linesearch is _TIGHT_WOLFE:
        search = _if_given_the_loss(search)
    return optax.chain(direction, optax.scale_by_learning_rate(learning_rate), search)


def lbfgs(
    learning_rate: Rate = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: Searcher = _WOLFE,
    *,
    preconditioner: Callable[[Any], Any] | None = None,
) -> Transformation:
    """L-BFGS, with the arguments of `optax.lbfgs`.

    >>> import jax, jax.numpy as jnp, optax, jaxqn
    >>> loss = lambda x: jnp.sum((x - 2) ** 2)
    >>> opt, x = jaxqn.optax.lbfgs(), jnp.zeros(2)
    >>> state = opt.init(x)
    >>> for _ in range(2):
    ...     value, grad = jax.value_and_grad(loss)(x)
    ...     step, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    ...     x = optax.apply_updates(x, step)
    >>> print(x.round(4))
    [2. 2.]
    """
    direction = directions.scale_by_lbfgs(
        memory_size, scale_init_precond, preconditioner=preconditioner
    )
    return _optimizer(direction, learning_rate, linesearch)


def newton(
    learning_rate: Rate = None, *, linesearch: Searcher = _WOLFE, modify: bool = True
) -> Transformation:
    """Newton's method, on the Hessian of `value_fn`."""
    return _optimizer(directions.scale_by_newton(modify), learning_rate, linesearch)


def newton_cg(
    learning_rate: Rate = None,
    *,
    linesearch: Searcher = _WOLFE,
    preconditioner: Callable[[Any], Any] | None = None,
) -> Transformation:
    """Truncated Newton, on Hessian-vector products of `value_fn`."""
    return _optimizer(directions.scale_by_newton_cg(preconditioner), learning_rate, linesearch)


def lm_newton(*, initial_damping: float = 1e-3) -> Transformation:
    """Newton's method with adaptive damping, which takes the place of a rate and a search."""
    require(lambda mu: mu > 0, "initial_damping must be positive", initial_damping)
    return damped_newton(initial_damping)


def bfgs(
    learning_rate: Rate = None, *, linesearch: Searcher = _WOLFE, initial_hess_inv: Any = None
) -> Transformation:
    """BFGS."""
    return _optimizer(directions.scale_by_bfgs(initial_hess_inv), learning_rate, linesearch)


def dfp(
    learning_rate: Rate = None, *, linesearch: Searcher = _TIGHT_WOLFE, initial_hess_inv: Any = None
) -> Transformation:
    """DFP, with a tighter search by default."""
    return _optimizer(directions.scale_by_dfp(initial_hess_inv), learning_rate, linesearch)


def sr1(
    learning_rate: Rate = None, *, linesearch: Searcher = _WOLFE, initial_hess_inv: Any = None
) -> Transformation:
    """SR1 with a line search."""
    return _optimizer(directions.scale_by_sr1(initial_hess_inv), learning_rate, linesearch)


def broyden(
    learning_rate: Rate = None,
    *,
    phi: float = 0.5,
    linesearch: Searcher = _WOLFE,
    initial_hess_inv: Any = None,
) -> Transformation:
    """The Broyden class, from BFGS at `phi=0` to DFP at `phi=1`."""
    return _optimizer(directions.scale_by_broyden(phi, initial_hess_inv), learning_rate, linesearch)


def greenstadt(
    learning_rate: Rate = None,
    *,
    weight: Any = "previous",
    linesearch: Searcher = _WOLFE,
    initial_hess_inv: Any = None,
) -> Transformation:
    """Greenstadt's method."""
    return _optimizer(
        directions.scale_by_greenstadt(weight, initial_hess_inv), learning_rate, linesearch
    )


def ssbfgs(
    learning_rate: Rate = None, *, linesearch: Searcher = _WOLFE, initial_hess_inv: Any = None
) -> Transformation:
    """Self-scaled BFGS."""
    return _optimizer(directions.scale_by_ssbfgs(initial_hess_inv), learning_rate, linesearch)


def ssbroyden(
    learning_rate: Rate = None, *, linesearch: Searcher = _WOLFE, initial_hess_inv: Any = None
) -> Transformation:
    """Self-scaled Broyden."""
    return _optimizer(directions.scale_by_ssbroyden(initial_hess_inv), learning_rate, linesearch)
