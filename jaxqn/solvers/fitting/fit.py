"""The class `Fit`, which `curve_fit` returns, and the warnings that go with it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.numerics import linalg
from jaxqn.numerics.checks import is_traced, warn
from jaxqn.results.parameter_table import ParameterTable
from jaxqn.results.result import Printable, Result, best_index, brief, member
from jaxqn.tracing.partition import is_array


def _warn_as_scipy(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warn(message, OptimizeWarning)


def warn_if_undetermined(fit: "Fit") -> None:
    """Warn of infinite errors, since a successful fit gives no other sign of them."""
    # The standard errors are tested because their squares, in the covariance, can overflow.
    errors = jax.tree.leaves(fit.stderr)
    if is_traced((errors, fit.success)):
        return
    if any(is_array(error) and np.isinf(error).any() for error in errors) and np.all(fit.success):
        _warn_as_scipy(
            "The covariance could not be estimated: the data do not determine every parameter, "
            "or leave no degree of freedom. Add points, or fix those with an infinite stderr."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Printable):
    """A fitted model, as `curve_fit` returns it.

    Like SciPy's result, it unpacks as `popt, pcov`. Unpacking a fit that failed gives a warning.

    Attributes:
        popt: The fitted parameters, in the structure of `p0`.
        pcov: Their covariance matrix, over the flattened parameters.
        stderr: The standard errors, which are the square roots of the diagonal of `pcov`, in the
            structure of `p0`. An error is infinite if the data do not determine that parameter.
        result: The `Result` of the solve. Its fields, such as `success`, `status` and `message`,
            can also be read from the fit.
        p0: The starting parameters, either as they were given or as the search found them.
        dof: The degrees of freedom, which are the number of points minus the number of parameters
            that are not fixed, plus the number of independent equality constraints.
        points: The number of points that count. A complex one counts twice.

    Examples:
        >>> import jaxqn
        >>> fit = jaxqn.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3, 4, 7], [1, 1])
        >>> popt, pcov = fit
        >>> print(f"{popt[0]:.2f} {pcov[0, 0]:.2f}", fit.dof, fit.success)
        1.90 0.07 2 True
    """

    popt: Any
    pcov: Array
    stderr: Any
    result: Result
    p0: Any = None
    dof: Any = None
    points: Any = None

    @property
    def chisqr(self) -> Array:
        """χ², the sum of squares of the weighted residuals. A robust loss does not enter it."""
        return self._norm() ** 2

    def _norm(self) -> Array:
        """Return √χ², which does not overflow where χ² would."""
        batch_shape = self.result.cost.shape
        return linalg.norm(jnp.abs(self.result.fun).reshape(*batch_shape, -1), len(batch_shape))

    @property
    def redchi(self) -> Array:
        """The reduced χ², which is χ²/dof. It is near 1 if the model and `sigma` are right."""
        chisqr = self.chisqr
        return chisqr / jnp.maximum(self._dof, 1).astype(chisqr.dtype)

    @property
    def aic(self) -> Array:
        """Akaike's criterion m·ln(χ²/m) + 2k, for m points and k free parameters."""
        deviance, _, parameters = self._deviance()
        return deviance + 2 * parameters

    @property
    def bic(self) -> Array:
        """The Bayesian criterion m·ln(χ²/m) + k·ln(m). The model with the lower one is better."""
        deviance, points, parameters = self._deviance()
        return deviance + jnp.log(points) * parameters

    def _deviance(self) -> tuple[Array, Array, Array]:
        """Return m·ln(χ²/m), m and k. They are NaN for a stored fit that does not have m."""
        norm = self._norm()
        points = jnp.asarray(jnp.nan if self.points is None else self.points, norm.dtype)
        deviance = points * (2 * jnp.log(norm) - jnp.log(points))
        return deviance, points, points - self._dof.astype(norm.dtype)

    @property
    def _dof(self) -> Array:
        return jnp.asarray(jnp.nan if self.dof is None else self.dof)

    def _pair(self) -> tuple[Any, Array]:
        """Return `popt, pcov`, and warn of a failure, since the caller will not see `success`."""
        if not is_traced(self.result.success) and not np.all(self.result.success):
            _warn_as_scipy(f"The fit failed. {self.message}")
        return self.popt, self.pcov

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, key: int | slice | str) -> Any:
        """Index `(popt, pcov)` as in SciPy, even for a batch. `member` picks from a batch."""
        return getattr(self, key) if isinstance(key, str) else self._pair()[key]

    def table(self) -> ParameterTable:
        """Return the values, errors, correlations and statistics, to print or display."""
        if self.result.status.ndim:
            raise ValueError("A table shows one fit. For a batch, pick one member.")
        names = ("redchi", "aic", "bic")
        note = ", ".join(f"{name} = {float(getattr(self, name)):.6g}" for name in names)
        note = note if self.result.success else f"The fit failed. {self.message}"
        labels, at_bound = self.result._labels, self.result._pressed
        return ParameterTable(self.popt, self.pcov, labels, None, at_bound, note, self.stderr)

    def member(self, index: Any) -> "Fit":
        """Return the fit at this index of a batch that `vmap` made."""
        return member(self, index)

    def best(self) -> "Fit":
        """Return the successful fit of least cost in a batch.

        If none succeeded, return the one with the least finite cost.
        """
        return member(self, best_index(self.result))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "result":
            raise AttributeError(name)
        return getattr(self.result, name)

    def _rows(self) -> dict[str, str]:
        shown = ("success", "popt", "stderr", "cost", "nit")
        return {"message": self.message} | {name: brief(getattr(self, name)) for name in shown}
