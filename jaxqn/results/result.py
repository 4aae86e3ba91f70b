"""The `Result` that a solve returns, how it prints, and how to index a batch of results."""

import dataclasses
import html
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.loop.monitor import History
from jaxqn.loop.state import State
from jaxqn.numerics.checks import unknown_name
from jaxqn.numerics.pytrees import static
from jaxqn.results.messages import MessageFacts, describe_restarts, explain
from jaxqn.task.task import Kind
from jaxqn.tracing.partition import is_array
from jaxqn.verdict.status import Cause, Diagnosis, Status


def _is_concrete(leaf: Any) -> bool:
    return is_array(leaf) and not isinstance(leaf, jax.core.Tracer)


def brief(tree: Any) -> str:
    """Format a pytree in at most 300 characters."""

    class _BriefLeaf:
        def __init__(self, leaf: Any):
            self.leaf = leaf

        def __repr__(self) -> str:
            if not _is_concrete(self.leaf):
                return repr(self.leaf)
            if self.leaf.ndim > 1 and self.leaf.size > 12:
                return f"<{self.leaf.dtype}{list(self.leaf.shape)}>"
            text = np.array2string(np.asarray(self.leaf), precision=8, threshold=12, separator=", ")
            return " ".join(text.split())

    text = " ".join(repr(jax.tree.map(_BriefLeaf, tree)).split())
    return text if len(text) <= 300 else text[:297] + "..."


class Printable:
    """A base class that prints named fields as aligned text, or as a table in a notebook."""

    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        return "\n".join(f"{name:>{width}}: {text}" for name, text in rows.items())

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{html.escape(name)}</th><td style="text-align: '
            f'left">{html.escape(text)}</td></tr>'
            for name, text in self._rows().items()
        )
        return f"<table>{rows}</table>"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Printable):
    """The outcome of a solve, as a pytree of arrays.

    Attributes:
        x: The last iterate, with the structure and dtypes of `x0`.
        fun: The function at `x`: a value, or the residuals.
        jac: The gradient, shaped like `x`. For least squares and roots it is the Jacobian matrix.
        success: Whether `status` is `Status.CONVERGED`.
        status: A `Status` value.
        nit: The number of steps taken, including those before a resumed `state`.
        nfev: The number of evaluations of the function, not counting Hessian or Jacobian products.
        nhev: For `minimize`, how often second derivatives were taken: at each iterate of a
            Newton method, and for each of this call's verdicts.
        optimality: The quantity that `tol` bounds: max |projected gradient|, or max |F| for roots.
        cost: The scalar that was minimised. For least squares it is half the sum of squares.
        grad: The gradient of `cost`, shaped like `x`.
        aux: The function's second output at `x`, with `has_aux=True`.
        hess_inv: The inverse Hessian over the flattened variables. By default it is the true one.
            If a quasi-Newton method was named, it is that method's estimate.
        history: A `History`, with `history=True`.
        state: The solver state. Pass it as `state=` to continue the solve.
        tol: The tolerance that was asked for.
        multipliers: The Lagrange multipliers λ, shaped like the constraints' values. The gradient
            of f is Σ λᵢ∇cᵢ on the free variables, so λ ≥ 0 for a constraint that is at its lower
            bound, as an active "ineq" constraint is.
        violation: How far the worst constraint is outside its range.
        method: The method's name.
        curvature: How the method held its curvature at the end, such as "dense Hessian", "sparse
            Jacobian" or "limited memory". This follows from the sizes and the sparsity.

    Examples:
        >>> import jaxqn
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2 + 1, 0.0)
        >>> print(result.success, f"{result.x:.3f}", f"{result.fun:.3f}")
        True 3.000 1.000
    """

    x: Any
    fun: Any
    jac: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    optimality: Array
    cost: Array
    grad: Any
    aux: Any
    hess_inv: Array | None
    history: History | None
    state: State
    tol: Array | None
    nhev: Array | None = None
    multipliers: Any = None
    violation: Array | None = None
    method: str = static()
    curvature: str | None = static(None)
    _kind: Kind = static()  # noqa: RUF009
    _summary: Any = None  # `curve_fit` gets its covariance, errors and degrees of freedom here.
    _pressed: Any = None  # This holds the signs of `active_mask`, or None if there are no bounds.
    _diagnosis: Diagnosis | None = None
    _labels: tuple[str, ...] = static(())

    @property
    def njev(self) -> Array:
        """The number of gradient evaluations. It is reported as `nfev`, which is an upper bound."""
        return self.nfev

    @property
    def active_mask(self) -> Any:
        """A pytree like `x`, with −1 at an active lower bound, 1 at an upper one, and else 0."""
        signs = self.grad if self._pressed is None else self._pressed
        has_bounds = self._pressed is not None
        return jax.tree.map(
            lambda v: (
                (v.real * has_bounds > 0) * 1 - (v.real * has_bounds < 0) * 1 if is_array(v) else v
            ),
            signs,
        )

    @property
    def allvecs(self) -> list[Any]:
        """The iterates as a list, with `history=True` or SciPy's option `return_all`."""
        if self.history is None:
            raise AttributeError("allvecs needs history=True, or options={'return_all': True}.")
        rows = range(int(self.history.length))
        return [jax.tree.map(operator.itemgetter(k), self.history.x) for k in rows]

    def keys(self) -> list[str]:
        """List the fields that are not None. As in SciPy, `result["x"]` reads a field."""
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        extras = ["message", "njev", "active_mask", *["allvecs"] * (self.history is not None)]
        return [name for name in names if getattr(self, name) is not None] + extras

    def items(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in self.keys()]

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name) if name in self else default

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    __iter__ = None  # Without this, Python would iterate over a result by indexing it.

    def __getitem__(self, key: Any) -> Any:
        """Return a field by its name, or a member of a batch by its index."""
        if isinstance(key, str):
            if key not in self:
                raise KeyError(unknown_name("field", key, self.keys()))
            return getattr(self, key)
        return member(self, key)

    def best(self) -> "Result":
        """Return the successful member of a batch that has the least cost.

        If no member succeeded, return the one with the least finite cost.
        """
        return self[best_index(self)]

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try. For a batch, it counts each status."""
        if not _is_concrete(self.status) or not _is_concrete(self.cost):
            return "The outcome is not known while tracing; read it from the returned result."
        if self.status.ndim:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            return f"Batch of {self.status.size}: {', '.join(tally)}."
        unknown = (Cause.NONE, 0.0, None, None, None)
        cause, noise, suspects, unmet, restarts = self._diagnosis or unknown
        has_residuals = self._kind is not Kind.MINIMIZE
        facts = MessageFacts(
            status=Status(int(self.status)),
            cause=Cause(int(cause)),
            noise=float(noise),
            nit=int(self.nit),
            value=self.cost,
            error_name=self._kind.error_name,
            error=float(self.optimality),
            tol=None if self.tol is None else float(self.tol),
            x=self.x,
            grad=self.grad,
            residuals=self.fun if has_residuals else None,
            jacobian=self.jac if has_residuals else None,
            suspects=suspects,
            labels=self._labels,
            violation=None if self.violation is None else float(self.violation),
            unmet=unmet,
            is_bounded=self._pressed is not None,
        )
        return explain(facts) + (describe_restarts(*map(int, restarts)) if restarts else "")

    def _rows(self) -> dict[str, str]:
        names = ["success", "x", "fun", "cost", "multipliers", "violation", "nit", "nfev", "aux"]
        if self._kind is not Kind.LEAST_SQUARES:
            names.remove("cost")
        shown = {
            name: brief(getattr(self, name)) for name in names if getattr(self, name) is not None
        }
        method = f"{self.method} ({self.curvature})" if self.curvature else self.method
        return {"message": self.message, "method": method, **shown}


def member(batch: Any, index: Any) -> Any:
    """Index the leading axes of a result or fit that `vmap` made."""
    if not batch.status.ndim:
        raise TypeError("This is one result, and not a batch from vmap. Read its fields by name.")
    if isinstance(index, int) and not -len(batch.status) <= index < len(batch.status):
        raise IndexError(f"There is no member {index} in a batch of {len(batch.status)}.")
    return jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, batch)


def best_index(batch: Result) -> tuple[Array, ...]:
    """Return the index of the member that `Result.best` chooses."""
    finite = jnp.isfinite(batch.cost)
    eligible = jnp.where(jnp.any(batch.success), batch.success, finite)
    return jnp.unravel_index(jnp.argmin(jnp.where(eligible, batch.cost, jnp.inf)), finite.shape)
