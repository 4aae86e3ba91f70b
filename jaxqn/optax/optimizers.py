"""Complete optimisers, each of which is a chain of three transformations.

The first turns the gradient g into Hg, the second multiplies that by minus the learning rate, and
the third is a line search. The first trial of the search is therefore the step that the learning
rate gives. The step length α in the formulas below is the product of the two factors.

With a `learning_rate` and the default line search, a quasi-Newton optimiser can also be called
without `value_fn`. It then skips the search. Only `lm_newton` is not such a chain.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

from jaxqn import methods
from jaxqn.numerics.checks import require
from jaxqn.optax import directions
from jaxqn.optax.adapter import BOUNDS, Transformation
from jaxqn.optax.steps import SearchState, damped_newton, scale_by_linesearch
from jaxqn.steps.searches import LineSearch, Wolfe

LearningRate = optax.ScalarOrSchedule | None
AnyLineSearch = LineSearch | optax.GradientTransformation | None

_WOLFE = Wolfe()
_TIGHT_WOLFE = methods.DFP.default_search


def _skip_without_value_fn(search: Transformation) -> Transformation:
    """Wrap a line search so that it passes the step on unchanged if it has no `value_fn`."""

    def update(updates: Any, state: SearchState, params: Any = None, **extras: Any) -> Any:
        if extras.get("value_fn") is not None or not isinstance(state, SearchState):
            return search.update(updates, state, params, **extras)
        # An infinite value tells `optax.value_and_grad_from_state` that it must evaluate the loss
        # at the new parameters.
        return updates, state._replace(value=jnp.full_like(state.value, jnp.inf))

    # `update` takes only a `SearchState`, whereas optax's type allows any state.
    return Transformation(search.init, update)  # type: ignore[arg-type]


def _without_line_search(direction: Transformation) -> Transformation:
    """Tell a `scale_by_*` transformation that no line search follows, even if it has `value_fn`."""
    return Transformation(direction.init, functools.partial(direction.update, is_searched=False))


def _optimizer(
    direction: Transformation, learning_rate: LearningRate, linesearch: AnyLineSearch, bounds: Any
) -> Transformation:
    """Chain a direction, the negated learning rate and a line search."""
    if bounds is not None and not isinstance(linesearch, LineSearch):
        raise ValueError("bounds need one of jaxqn's line searches. Leave linesearch= out.")
    direction = _without_line_search(direction) if linesearch is None else direction
    search: Any = optax.identity() if linesearch is None else linesearch
    if not isinstance(search, optax.GradientTransformation):
        search = scale_by_linesearch(search)
    rate = optax.scale(-1.0)
    if learning_rate is not None:
        rate = optax.scale_by_learning_rate(learning_rate)
        if bounds is None and (linesearch is _WOLFE or linesearch is _TIGHT_WOLFE):
            search = _skip_without_value_fn(search)
    chain = optax.chain(direction, rate, search)
    if bounds is None:
        return chain
    return Transformation(chain.init, functools.partial(chain.update, **{BOUNDS: bounds}))


def lbfgs(
    learning_rate: LearningRate = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: AnyLineSearch = _WOLFE,
    *,
    preconditioner: Callable[[Any], Any] | None = None,
    bounds: Any = None,
) -> Transformation:
    """Limited-memory BFGS, which takes the arguments of `optax.lbfgs` and can replace it.

        x⁺ = x − αHg,   H = γI after a BFGS update by each stored pair,   γ = sᵀy / yᵀy

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        memory_size: The number of pairs (s, y) to keep.
        scale_init_precond: Whether γ follows the latest pair. If not, γ is 1.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        preconditioner: A function that applies a positive definite estimate of the inverse Hessian
            to a pytree like the parameters. It takes the place of the identity.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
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

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.5.
    """
    direction = directions.scale_by_lbfgs(
        memory_size, scale_init_precond, preconditioner=preconditioner
    )
    return _optimizer(direction, learning_rate, linesearch, bounds)


def newton(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _WOLFE,
    modify: bool = True,
    bounds: Any = None,
) -> Transformation:
    """Newton's method.

        x⁺ = x + αd,   (B + τD²) d = −g

    B is the Hessian of `value_fn`, D scales the variables, and τ makes the matrix definite.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        modify: Whether to shift a Hessian that is not positive definite. If not, τ is 0.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters and `value_fn`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.newton(), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, sections 3.3 and 3.4.
    """
    return _optimizer(directions.scale_by_newton(modify), learning_rate, linesearch, bounds)


def newton_cg(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _WOLFE,
    preconditioner: Callable[[Any], Any] | None = None,
    bounds: Any = None,
) -> Transformation:
    """Truncated Newton, or Newton-CG.

        x⁺ = x + αd,   ‖Bd + g‖ ≤ η‖g‖

    B is the Hessian of `value_fn`. Conjugate gradients find d from products of B with vectors, so B
    is never formed. The tolerance η is at most 0.1.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        preconditioner: A function that applies a positive definite estimate of the inverse Hessian
            to a pytree like the parameters.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters and `value_fn`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.newton_cg(), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 7.1.
    """
    return _optimizer(
        directions.scale_by_newton_cg(preconditioner), learning_rate, linesearch, bounds
    )


def lm_newton(*, initial_damping: float = 1e-3) -> Transformation:
    """Newton's method with Levenberg-Marquardt damping.

        x⁺ = x + d,   (B + μD²) d = −g

    B is the Hessian of `value_fn`, and D² holds the largest curvature that each variable has had.
    The damping μ adapts at each step, so there is no learning rate and no line search.

    Args:
        initial_damping: The first μ.

    Returns:
        An optax optimiser. Its `update` needs the parameters and `value_fn`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.lm_newton(), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(f"{optax.apply_updates(x, step)[0]:.3f}")
        1.998

    References:
        Nielsen, Damping parameter in Marquardt's method, Technical University of Denmark, 1999.
    """
    require(lambda mu: mu > 0, "initial_damping must be positive", initial_damping)
    return damped_newton(initial_damping)


def bfgs(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _WOLFE,
    initial_hess_inv: Any = None,
    bounds: Any = None,
) -> Transformation:
    """The method of Broyden, Fletcher, Goldfarb and Shanno.

        x⁺ = x − αHg,   H⁺ = (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀy

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.bfgs(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 6.1.
    """
    return _optimizer(directions.scale_by_bfgs(initial_hess_inv), learning_rate, linesearch, bounds)


def dfp(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _TIGHT_WOLFE,
    initial_hess_inv: Any = None,
    bounds: Any = None,
) -> Transformation:
    """The method of Davidon, Fletcher and Powell.

        x⁺ = x − αHg,   H⁺ = H − Hy yᵀH / yᵀHy + s sᵀ / sᵀy

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe(c2=0.1)`, because with a looser search DFP is slow to correct a poor matrix.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.dfp(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.1.
    """
    return _optimizer(directions.scale_by_dfp(initial_hess_inv), learning_rate, linesearch, bounds)


def sr1(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _WOLFE,
    initial_hess_inv: Any = None,
    bounds: Any = None,
) -> Transformation:
    """The symmetric rank-one method, with a line search.

        x⁺ = x − αHg,   H⁺ = H + e eᵀ / eᵀy,   e = s − Hy

    Here s is the latest change in the parameters, and y is the change in the gradient g. H may
    become indefinite, so a direction that points uphill is reversed.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.sr1(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.2.
    """
    return _optimizer(directions.scale_by_sr1(initial_hess_inv), learning_rate, linesearch, bounds)


def broyden(
    learning_rate: LearningRate = None,
    *,
    phi: float = 0.5,
    linesearch: AnyLineSearch = _WOLFE,
    initial_hess_inv: Any = None,
    bounds: Any = None,
) -> Transformation:
    """The Broyden class of quasi-Newton methods, which lie between BFGS and DFP.

        x⁺ = x − αHg,   B⁺ = (1 − φ) B_BFGS + φ B_DFP,   H = B⁻¹

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        phi: The weight φ, from 0 for BFGS to 1 for DFP.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.broyden(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 6.3.
    """
    return _optimizer(
        directions.scale_by_broyden(phi, initial_hess_inv), learning_rate, linesearch, bounds
    )


def greenstadt(
    learning_rate: LearningRate = None,
    *,
    weight: Any = "previous",
    linesearch: AnyLineSearch = _WOLFE,
    initial_hess_inv: Any = None,
    bounds: Any = None,
) -> Transformation:
    """Greenstadt's quasi-Newton method.

        x⁺ = x − αHg,   H⁺ = H + (e cᵀ + c eᵀ) / cᵀy − (eᵀy) c cᵀ / (cᵀy)²,   e = s − Hy,   c = My

    Here s is the latest change in the parameters, and y is the change in the gradient g. H may
    become indefinite, so a direction that points uphill is reversed.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        weight: The matrix M, or "identity", "previous" (M = H) or "next" (M = H⁺).
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.greenstadt(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Greenstadt, Variations on variable-metric methods, Mathematics of Computation 24, 1970.
    """
    return _optimizer(
        directions.scale_by_greenstadt(weight, initial_hess_inv), learning_rate, linesearch, bounds
    )


def ssbfgs(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _WOLFE,
    initial_hess_inv: Any = None,
    bounds: Any = None,
) -> Transformation:
    """Self-scaled BFGS.

        x⁺ = x − αHg,   H⁺ = the BFGS update of H/τ,   τ = min(1, sᵀy / sᵀBs),   B = H⁻¹

    Here s is the latest change in the parameters, and y is the change in the gradient g.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.ssbfgs(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Al-Baali, Numerical experience with a class of self-scaling quasi-Newton algorithms,
        Journal of Optimization Theory and Applications 96, 1998.
    """
    return _optimizer(
        directions.scale_by_ssbfgs(initial_hess_inv), learning_rate, linesearch, bounds
    )


def ssbroyden(
    learning_rate: LearningRate = None,
    *,
    linesearch: AnyLineSearch = _WOLFE,
    initial_hess_inv: Any = None,
    factored: bool = False,
    bounds: Any = None,
) -> Transformation:
    """Self-scaled Broyden.

        x⁺ = x − αHg,   H⁺ = the update of H/τ by the member θ of the Broyden class

    Here s is the latest change in the parameters, and y is the change in the gradient g. Both τ and
    θ are chosen at each step, from the ratios yᵀHy/sᵀy and sᵀH⁻¹s/sᵀy.

    Args:
        learning_rate: A number or a schedule that scales the direction before the line search.
        linesearch: A line search from jaxqn or from optax, or None for no search. The default is
            `Wolfe()`.
        initial_hess_inv: The first H, as a matrix or as a multiple of the identity. Without it, the
            first H is scaled to the curvature along the first step.
        factored: Whether to hold H as ZZᵀ, which keeps twice the digits and suits a network in
            float32. It needs a line search, and takes no `initial_hess_inv`.
        bounds: Limits on the parameters, as for `minimize`. Every update then stays within them.

    Returns:
        An optax optimiser. Its `update` needs the parameters, and `value_fn` for the line search.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jaxqn
        >>> loss = lambda x: jnp.sum((x - 2) ** 2)
        >>> opt, x = jaxqn.optax.ssbroyden(initial_hess_inv=1.0), jnp.zeros(2)
        >>> step, state = opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)
        >>> print(optax.apply_updates(x, step).round(3))
        [2. 2.]

    References:
        Urbán, Stefanou and Pons, Unveiling the optimization process of physics informed neural
        networks, Journal of Computational Physics 523, 2025.
    """
    return _optimizer(
        directions.scale_by_ssbroyden(initial_hess_inv, factored=factored),
        learning_rate,
        linesearch,
        bounds,
    )
