"""Compute profile-likelihood intervals.

The profile of a parameter is the least negative log-likelihood that the other parameters can reach
while that one is held at a given value. The interval holds the values at which the profile has
risen above its minimum by less than a threshold. Unlike ± one standard error, it follows the
asymmetry of the likelihood. `crossing.py` finds each end.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxqn.inference.covariance import covariance
from jaxqn.inference.crossing import search_side
from jaxqn.inputs.bounds import Bounds, read_bounds
from jaxqn.inputs.constraints import read_constraints
from jaxqn.inputs.fixed import with_fixed
from jaxqn.inputs.start import read_extra_arguments, read_start
from jaxqn.numerics import linalg
from jaxqn.numerics.checks import is_traced, require
from jaxqn.numerics.devices import entry_point
from jaxqn.numerics.pytrees import static
from jaxqn.results.parameter_table import ParameterTable, names_of
from jaxqn.results.result import Result
from jaxqn.runtime.batching import prefers_lockstep
from jaxqn.solvers.curve_fit import Fit, curve_fit
from jaxqn.solvers.fitting.model import predict
from jaxqn.solvers.fitting.parameters import by_position
from jaxqn.solvers.minimize import minimize
from jaxqn.tracing.modes import usual_rules

# This is the probability that a normal variable lies within one standard deviation of its mean.
ONE_SIGMA = 0.6826894921370859
# Where the Hessian gives no standard error, the search assumes this fraction of the parameter.
_DEFAULT_RELATIVE_ERROR = 0.1
# Bisection seeks the logarithm of Student's quantile between −16 and 16, and 24 halvings find the
# quantile to six digits.
_LARGEST_LOG, _HALVINGS = 16, 24
# Beyond this many degrees of freedom, Student's quantile changes by less than the error that
# float32's log Γ causes in it.
_NEARLY_NORMAL = 4000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """Profile-likelihood intervals, as `profile` and `profile_fit` return them.

    It prints as a table, and `jaxqn.lab.plot_likelihood` draws its curves.

    Attributes:
        x: The estimates.
        lower, upper: The ends of the intervals, in the structure of `x`. The end of an open side is
            the bound, or is infinite if there is none. An end is NaN if the refits near it failed.
        lower_open, upper_open: Flags in the structure of `x`. They mark the open sides, on which
            the profile never crosses the threshold.
        cov: The covariance matrix, over the flattened parameters.
        points: A row for each flattened parameter, with the values that were tried in ascending
            order. Each row is padded at its end with NaN.
        rises: The rise in the negative log-likelihood at each of those points.
        threshold: The rise at which an interval ends.
        names: The names of the flattened parameters, which label the table.

    Examples:
        Here the bound stops the lower side before the profile has risen to the threshold.

        >>> import jaxqn
        >>> found = jaxqn.profile(lambda x: (x - 0.5) ** 2 / 2, 0.5, bounds=(0, None))
        >>> print(f"{found.lower:.2f} {found.upper:.2f}", found.lower_open, found.upper_open)
        0.00 1.50 True False
    """

    x: Any
    lower: Any
    upper: Any
    lower_open: Any
    upper_open: Any
    cov: Array
    points: Array
    rises: Array
    threshold: Array
    names: tuple[str, ...] = static()

    def table(self) -> ParameterTable:
        """Return the estimates and their intervals, for a terminal or a notebook."""
        ends = (self.lower, self.upper, self.lower_open, self.upper_open)
        return ParameterTable(self.x, self.cov, self.names, ends)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


class _Likelihood(NamedTuple):
    """The minimum of a cost, and a function that minimises that cost within other bounds."""

    # `refit(unravel, start, bounds)` solves over a flat vector, which `unravel` turns into the
    # structure of x.
    refit: Callable[..., Result]
    x: Any
    cov: Array
    least_cost: Array  # This is the cost at x.
    # A rise in the cost, divided by this, is the rise in the negative log-likelihood.
    scale: Any = 1.0
    names: tuple[str, ...] = ()


def _profile(
    likelihood: _Likelihood, quantile: Any, bounds: Any, fixed: Any, allow_pairs: bool
) -> Profile:
    """Search both sides of every parameter for where √(2·rise) reaches `quantile`."""
    refit_in, x, cov, least_cost, scale, names = likelihood
    variables, skeleton = read_start(x)
    if any(map(jnp.iscomplexobj, variables)):
        raise ValueError(
            "A profile needs real parameters; split complex ones into their two parts."
        )
    sides = with_fixed(
        read_bounds(bounds, variables, skeleton, allow_pairs), fixed, variables, skeleton
    )

    @jax.jit
    @usual_rules()
    def search(
        variables: Any, sides: Any, cov: Array, least_cost: Array, scale: Any, quantile: Any
    ) -> Any:
        flat, unravel = ravel_pytree(variables)
        n, quantile = len(flat), jnp.asarray(quantile, flat.dtype)
        sides = sides or ([-jnp.inf] * len(variables), [jnp.inf] * len(variables))
        spread = (map(jnp.add, map(jnp.zeros_like, variables), side) for side in sides)
        box = Bounds(*(ravel_pytree(list(side))[0] for side in spread))
        default_errors = _DEFAULT_RELATIVE_ERROR * linalg.positive_or(jnp.abs(flat), 1)
        errors = linalg.positive_or(jnp.sqrt(jnp.diagonal(cov)), default_errors)

        def refit(start: Array, bounds: Bounds) -> Result:
            return refit_in(lambda v: skeleton.fill(unravel(v)), start, bounds)

        def side(k: Array) -> tuple[Array, ...]:
            index, sign = k % n, jnp.where(k < n, -1, 1).astype(flat.dtype)
            return search_side(
                refit, flat, box, least_cost, scale, quantile, errors[index], index, sign
            )

        # Searches 0 to n − 1 find the lower ends, and searches n to 2n − 1 the upper ends.
        batched = jax.vmap(side) if prefers_lockstep() else lambda ks: lax.map(side, ks)
        ends, is_open, points, rises = batched(jnp.arange(2 * n))
        points = jnp.concatenate([points[:n], flat[:, None], points[n:]], axis=1)
        rises = jnp.concatenate([rises[:n], 0 * flat[:, None], rises[n:]], axis=1)
        flags = [
            [v > 0 for v in unravel(half)] for half in is_open.astype(flat.dtype).reshape(2, n)
        ]
        return unravel(ends[:n]), unravel(ends[n:]), *flags, *lax.sort((points, rises), num_keys=1)

    inputs = lax.stop_gradient((variables, sides, cov, least_cost, scale, quantile))
    *by_parameter, points, rises = search(*inputs)
    x, lower, upper, lower_open, upper_open = map(
        skeleton.fill_arrays_only, (variables, *by_parameter)
    )
    rest = (cov, points, rises, quantile**2 / 2, names or names_of(x))
    return Profile(x, lower, upper, lower_open, upper_open, *rest)


def _quantile_level(confidence: float) -> float:
    """Return the cumulative probability at the upper end of a central interval."""
    require(lambda c: 0 < c < 1, "confidence must be between 0 and 1", confidence)
    return (1 + confidence) / 2


def _students_quantile(dof: Any, level: float) -> Any:
    """Return the quantile of Student's t distribution at the cumulative probability `level`.

    If `dof` is traced, the quantile is found by bisection on log t, since a program that calls back
    to SciPy could not be exported.
    """
    if not is_traced(dof):
        return float(scipy.special.stdtrit(float(dof), level))
    dof = jnp.minimum(dof, _NEARLY_NORMAL).astype(float)

    def halve(k: Array, log_t: Array) -> Array:
        # This is t²/(dof + t²), at which the incomplete beta function gives P(|T| < t).
        share = jax.nn.sigmoid(2 * log_t - jnp.log(dof))
        is_beyond = jax.scipy.special.betainc(0.5, dof / 2, share) > 2 * level - 1
        return log_t + jnp.where(is_beyond, -_LARGEST_LOG, _LARGEST_LOG) * 0.5 ** (k + 1.0)

    return jnp.where(dof > 0, jnp.exp(lax.fori_loop(0, _HALVINGS, halve, 0 * dof)), jnp.nan)


@entry_point
def profile(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    confidence: float = ONE_SIGMA,
    bounds: Any = None,
    fixed: Any = None,
) -> Profile:
    """Find intervals from a negative log-likelihood `fun(x, *args)` and its minimum `x`.

    The profile of variable i is f minimised over all the other variables. Its interval ends at the
    two values t for which

        min {f(v) : vᵢ = t} − f(x) = z² / 2,

    where z² is the quantile of χ² with one degree of freedom at the given confidence. By default f
    rises by 0.5, as in Minuit's MINOS.

    Args:
        fun: The negative log-likelihood f, a jittable function that returns a real scalar.
        x: The minimum of f, such as the `x` of a result from `minimize`. It must be real.
        args: Further arguments of `fun`.
        confidence: The confidence level of each interval. The default, 0.6827, corresponds to one
            standard deviation.
        bounds, fixed: The same values that `minimize` was given.

    Returns:
        A `Profile`, whose `lower` and `upper` have the structure of `x`.

    Examples:
        The interval for the mean of a Poisson distribution, after a count of 4, is asymmetric.

        >>> import jax.numpy as jnp, jaxqn
        >>> found = jaxqn.profile(lambda mean: mean - 4 * jnp.log(mean), 4.0)
        >>> print(f"{found.lower:.1f} {found.upper:.1f}")
        2.3 6.3

    References:
        Venzon and Moolgavkar, A method for computing profile-likelihood-based confidence intervals,
        Applied Statistics 37, 1988.
    """
    quantile, args = scipy.special.ndtri(_quantile_level(confidence)), read_extra_arguments(args)
    cov, _ = covariance(fun, x, args, bounds=bounds, fixed=fixed)
    # A solve that takes no iterations returns the cost at x.
    least_cost = minimize(
        fun, x, args, bounds=bounds, fixed=fixed, method="lbfgs", maxiter=0, tol=0
    ).cost

    def refit(unravel: Callable[[Array], Any], start: Array, bounds: Bounds) -> Result:
        return minimize(lambda v, *args: fun(unravel(v), *args), start, args, bounds=bounds)

    return _profile(
        _Likelihood(refit, x, cov, least_cost), float(quantile), bounds, fixed, allow_pairs=True
    )


@entry_point
def profile_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    fit: Fit,
    *,
    confidence: float = ONE_SIGMA,
    absolute_sigma: bool = False,
    bounds: Any = None,
    fixed: Any = None,
    **keywords: Any,
) -> Profile:
    """Find profile-likelihood intervals for the parameters of a `curve_fit` result.

    Let χ²(t) be the least weighted sum of squares with one parameter held at t. The interval of
    that parameter ends where

        χ²(t) − χ²_min = s² q²,   s² = χ²_min / dof,

    and q is the quantile of Student's t distribution. This is the threshold of the F-test. With
    `absolute_sigma` the noise is known, so s² is 1 and q is the normal quantile.

    Args:
        model, xdata, ydata: The same values that `curve_fit` was given.
        fit: The `Fit` that it returned.
        confidence: The confidence level of each interval. The default, 0.6827, corresponds to one
            standard deviation.
        absolute_sigma: Whether `sigma` gives the true size of the noise. If not, the noise is
            estimated from the residuals.
        bounds, fixed: The same values that `curve_fit` was given.
        **keywords: The other keywords of the fit, such as `sigma`. The `Fit` does not remember
            them, so they must be repeated here.

    Returns:
        A `Profile`, whose `lower` and `upper` have the structure of `fit.popt`.

    Examples:
        >>> import jaxqn
        >>> line, x, y = lambda x, slope: slope * x, [1, 2, 3], [2, 5, 6]
        >>> fit = jaxqn.curve_fit(line, x, y, [1.0])
        >>> found = jaxqn.profile_fit(line, x, y, fit, confidence=0.95)
        >>> print(f"{found.lower[0]:.2f} {found.upper[0]:.2f}")
        1.46 2.83

    References:
        Bates and Watts, Nonlinear Regression Analysis and Its Applications, 1988, chapter 6.
    """
    level = _quantile_level(confidence)
    constraints = read_constraints(keywords.get("constraints"))
    named = by_position({"bounds": bounds, "fixed": fixed}, fit.popt, fit.result._labels)
    scale, quantile = 1.0, float(scipy.special.ndtri(level))
    if not absolute_sigma:
        scale = 2 * fit.cost / fit.dof
        quantile = _students_quantile(fit.dof, level)

    def refit(unravel: Callable[[Array], Any], start: Array, bounds: Bounds) -> Result:
        def flat_model(x: Any, *flat: Array) -> Array:
            return predict(model, x, unravel(jnp.stack(flat)))

        on_flat: Any = keywords | {"constraints": constraints and constraints.after(unravel)}
        return curve_fit(flat_model, xdata, ydata, start, bounds=bounds, **on_flat).result

    likelihood = _Likelihood(refit, fit.popt, fit.pcov, fit.cost, scale, fit.result._labels)
    return _profile(likelihood, quantile, **named, allow_pairs=False)
