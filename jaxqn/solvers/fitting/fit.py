"""What `curve_fit` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.numerics.checks import is_traced, warn
from jaxqn.results.parameter_table import ParameterTable
from jaxqn.results.result import Printable, Result, best_index, brief, member
from jaxqn.tracing.partition import is_array


def _warn_as_scipy(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warn(message, OptimizeWarning)


def warn_if_undetermined(fit: "Fit") -> None:
    """A successful fit gives no other sign that its covariance is of no use."""
    errors = jax.tree.leaves(fit.stderr)  # unlike their squares, they do not overflow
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
    """A fitted model. It unpacks as `popt, pcov`.

    Attributes:
        popt: The parameters, like `p0`.
        pcov: Their covariance matrix, over the flattened parameters.
        stderr: The root of its diagonal, like `p0`; infinite where the data do not decide.
        result: The `Result` of the solve. Its fields, such as `success`, `status`
            and `message`, can also be read from the fit.
        p0: The start: the one given, or the one that the search found.
        dof: The degrees of freedom: the points, less the parameters that are not fixed.
    """

    popt: Any
    pcov: Array
    stderr: Any
    result: Result
    p0: Any = None
    dof: Any = None

    def _pair(self) -> tuple[Any, Array]:
        """Whoever takes only `popt, pcov` will never see `success`, so warn of a failure."""
        if not is_traced(self.result.success) and not np.all(self.result.success):
            _warn_as_scipy(f"The fit failed. {self.message}")
        return self.popt, self.pcov

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, key: int | slice | str) -> Any:
        """Index `(popt, pcov)` as in SciPy, even for a batch; `member` picks one of a batch."""
        return getattr(self, key) if isinstance(key, str) else self._pair()[key]

    def table(self) -> ParameterTable:
        """Return the values, errors and correlations, for a terminal or a notebook."""
        return ParameterTable(self.popt, self.pcov, self.result._labels, None, self.result._pressed)

    def member(self, index: Any) -> "Fit":
        return member(self, index)

    def best(self) -> "Fit":
        """Return a batch's successful member of least cost or, failing that, its least finite."""
        return member(self, best_index(self.result))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "result":
            raise AttributeError(name)
        return getattr(self.result, name)

    def _rows(self) -> dict[str, str]:
        shown = ("success", "popt", "stderr", "cost", "nit")
        return {"message": self.message} | {name: brief(getattr(self, name)) for name in shown}
