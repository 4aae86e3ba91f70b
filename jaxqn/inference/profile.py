"""Profile-likelihood intervals: how far each parameter can move, with the others refitted."""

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
from jaxqn.solvers.minimize import minimize
from jaxqn.tracing.modes import usual_rules

ONE_SIGMA = 0.6826894921370859
_BLIND_ERROR = 0.1  # as a share of the parameter, where the Hessian gives none
_LARGEST_LOG, _HALVINGS = 16, 24  # of a quantile, which these find to six digits
_NEARLY_NORMAL = 4000  # degrees of freedom; more change it less than float32's log Γ errs there


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """Profile-likelihood intervals. It prints as a table.

    Attributes:
        x: The estimates.
        lower, upper: The ends of the intervals, like `x`. An open side is infinite, or at its
            bound. An end is NaN if the refits near it failed.
        lower_open, upper_open: Flags, like `x`, for the sides on which the profile never crosses.
        cov: The covariance matrix, over the flattened parameters.
        points, rises: For each flattened parameter, the values tried in ascending order, and
            the rise in the negative log-likelihood there. Both end in NaN.
        threshold: The rise that marks the ends.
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
        ends = (self.lower, self.upper, self.lower_open, self.upper_open)
        return ParameterTable(self.x, self.cov, self.names, ends)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


class _Likelihood(NamedTuple):
    """A minimum, and how to find it again within other bounds."""

    refit: Callable[..., Result]  # (unravel, start, bounds) -> the solve over flat parameters
    x: Any
    cov: Array
    least: Array
    scale: Any = 1.0  # a rise in the cost over this is one in the negative log-likelihood
    names: tuple[str, ...] = ()


def _profile(known: _Likelihood, root: Any, bounds: Any, fixed: Any, pairs: bool) -> Profile:
    refit_in, x, cov, least, scale, names = known
    variables, skeleton = read_start(x)
    if any(map(jnp.iscomplexobj, variables)):
        raise ValueError(
            "A profile needs real parameters; split complex ones into their two parts."
        )
    sides = with_fixed(read_bounds(bounds, variables, skeleton, pairs), fixed, variables, skeleton)

    @jax.jit
    @usual_rules()
    def search(variables: Any, sides: Any, cov: Array, least: Array, scale: Any, root: Any) -> Any:
        flat, unravel = ravel_pytree(variables)
        n, root = len(flat), jnp.asarray(root, flat.dtype)
        sides = sides or ([-jnp.inf] * len(variables), [jnp.inf] * len(variables))
        spread = (map(jnp.add, map(jnp.zeros_like, variables), side) for side in sides)
        box = Bounds(*(ravel_pytree(list(side))[0] for side in spread))
        blind = _BLIND_ERROR * linalg.positive_or(jnp.abs(flat), 1)
        errors = linalg.positive_or(jnp.sqrt(jnp.diagonal(cov)), blind)

        def refit(start: Array, bounds: Bounds) -> Result:
            return refit_in(lambda v: skeleton.fill(unravel(v)), start, bounds)

        def side(k: Array) -> tuple[Array, ...]:
            index, sign = k % n, jnp.where(k < n, -1, 1).astype(flat.dtype)
            return search_side(refit, flat, box, least, scale, root, errors[index], index, sign)

        batched = jax.vmap(side) if prefers_lockstep() else lambda ks: lax.map(side, ks)
        ends, is_open, points, rises = batched(jnp.arange(2 * n))
        points = jnp.concatenate([points[:n], flat[:, None], points[n:]], axis=1)
        rises = jnp.concatenate([rises[:n], 0 * flat[:, None], rises[n:]], axis=1)
        flags = [
            [v > 0 for v in unravel(half)] for half in is_open.astype(flat.dtype).reshape(2, n)
        ]
        return unravel(ends[:n]), unravel(ends[n:]), *flags, *lax.sort((points, rises), num_keys=1)

    inputs = lax.stop_gradient((variables, sides, cov, least, scale, root))
    *by_parameter, points, rises = search(*inputs)
    x, lower, upper, lower_open, upper_open = map(skeleton.fill_alone, (variables, *by_parameter))
    rest = (cov, points, rises, root**2 / 2, names or names_of(x))
    return Profile(x, lower, upper, lower_open, upper_open, *rest)


def _upper_tail(confidence: float) -> float:
    require(lambda c: 0 < c < 1, "confidence must be between 0 and 1", confidence)
    return (1 + confidence) / 2


def _students_quantile(dof: Any, tail: float) -> Any:
    """A traced count gets it by bisection, since a call to SciPy could not be exported."""
    if not is_traced(dof):
        return float(scipy.special.stdtrit(float(dof), tail))
    dof = jnp.minimum(dof, _NEARLY_NORMAL).astype(float)

    def halve(k: Array, exponent: Array) -> Array:
        share = jax.nn.sigmoid(2 * exponent - jnp.log(dof))  # t²/(dof + t²)
        is_beyond = jax.scipy.special.betainc(0.5, dof / 2, share) > 2 * tail - 1
        return exponent + jnp.where(is_beyond, -_LARGEST_LOG, _LARGEST_LOG) * 0.5 ** (k + 1.0)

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

    An interval ends where `fun`, minimised over the other variables, has risen by
    half the χ² quantile: by 0.5 at the default `confidence`, as in Minuit's MINOS.
    """
    root, args = scipy.special.ndtri(_upper_tail(confidence)), read_extra_arguments(args)
    cov, _ = covariance(fun, x, args, bounds=bounds, fixed=fixed)
    least = minimize(
        fun, x, args, bounds=bounds, fixed=fixed, method="lbfgs", maxiter=0, tol=0
    ).cost

    def refit(unravel: Callable[[Array], Any], start: Array, bounds: Bounds) -> Result:
        return minimize(lambda v, *args: fun(unravel(v), *args), start, args, bounds=bounds)

    return _profile(_Likelihood(refit, x, cov, least), float(root), bounds, fixed, pairs=True)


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
    """Find intervals for a `curve_fit` result. Repeat the fit's own keywords, such as `sigma`.

    Unless `absolute_sigma`, the noise is estimated from the residuals, and the
    threshold is that of the F-test.
    """
    tail = _upper_tail(confidence)
    scale, root = 1.0, float(scipy.special.ndtri(tail))
    if not absolute_sigma:
        scale = 2 * fit.cost / fit.dof
        root = _students_quantile(fit.dof, tail)

    def refit(unravel: Callable[[Array], Any], start: Array, bounds: Bounds) -> Result:
        def flat_model(x: Any, *flat: Array) -> Array:
            return predict(model, x, unravel(jnp.stack(flat)))

        return curve_fit(flat_model, xdata, ydata, start, bounds=bounds, **keywords).result

    known = _Likelihood(refit, fit.popt, fit.pcov, fit.cost, scale, fit.result._labels)
    return _profile(known, root, bounds, fixed, pairs=False)
