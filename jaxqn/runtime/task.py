"""The user's function, traced once, as a problem over packed vectors."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.model import part, static
from jaxqn.numerics.box import Box
from jaxqn.numerics.problem import Problem
from jaxqn.numerics.residuals import Equations, LeastSquares
from jaxqn.numerics.tracing import Traced, trace
from jaxqn.numerics.vector import Vector
from jaxqn.runtime.layout import Layout
from jaxqn.runtime.partition import Packed


class Kind(enum.Enum):
    MINIMIZE = "minimize"
    LEAST_SQUARES = "least_squares"
    ROOT = "root"

    @property
    def error_name(self) -> str:
        return "max|F|" if self is Kind.ROOT else "max|grad|"


def _as_arrays(output: Any) -> Any:
    """Read a flat list of scalars as one vector, as SciPy does."""
    if type(output) in (list, tuple) and output and all(jnp.isscalar(v) for v in output):
        return jnp.asarray(output)
    return jax.tree.map(jnp.asarray, output)


def _check_scalar(value: Any, has_aux: bool) -> Array:
    if isinstance(value, tuple) and len(value) == 2 and not has_aux:
        raise TypeError(
            "The objective returned a pair. If it is (value, aux), pass has_aux=True; "
            "if it is (value, gradient), return the value alone, as autodiff gives the gradient."
        )
    if not jax.tree_util.all_leaves([value]) or isinstance(value, str):
        raise TypeError(f"The objective must return one real number; got {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar; got shape {value.shape}. "
            "Sum it, or use jaxqn.least_squares if these are residuals."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("The objective must be real; got a complex value. Take its .real or abs().")
    return value.reshape(())


def trace_function(
    fun: Callable[[list[Array]], Any], arrays: list[Array], kind: Kind, has_aux: bool
) -> tuple[Traced, Any]:
    """Trace `fun` into a map from arrays to (output, aux); also return the output's shapes."""

    def checked(arrays: list[Array]) -> tuple[Any, Packed]:
        output, aux = fun(arrays), None
        if has_aux:
            if not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError("With has_aux=True the function must return a pair (value, aux).")
            output, aux = output
        output = _check_scalar(output, has_aux) if kind is Kind.MINIMIZE else _as_arrays(output)
        if not sum(leaf.size for leaf in jax.tree.leaves(output)):
            raise ValueError("The function returned no residuals. Return at least one.")
        return output, Packed.of(aux)

    try:
        traced, (shapes, _) = trace(checked, arrays)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(
            "jaxqn compiles the function. Write it with jax.numpy in place of numpy or math, and "
            "with jnp.where in place of an `if` or a boolean index on the variables or data."
        )
        raise
    return traced, shapes


@part
class Task:
    """Everything that the solution depends on, as one pytree."""

    function: Traced
    box: Box
    f_scale: Array | None
    kind: Kind = static()
    layout: Layout = static()
    eps: float = static()
    loss: str = static("linear")
    is_complex: bool = static(False)

    def outputs(self, x: Vector) -> tuple[Any, Packed]:
        return self.function(self.layout.unpack(x))

    def _flat_output(self, x: Vector) -> Array:
        output, _ = self.outputs(x)
        if self.kind is Kind.MINIMIZE:
            return output.astype(self.layout.dtype)
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(output)]
        if self.is_complex:
            leaves = [*map(jnp.real, leaves), *map(jnp.imag, leaves)]
        return jnp.concatenate([leaf.astype(self.layout.dtype) for leaf in leaves])

    def problem(self, like: Vector) -> Problem:
        shared = (self._flat_output, like, self.box, self.eps)
        if self.kind is Kind.MINIMIZE:
            return Problem(*shared)
        if self.kind is Kind.ROOT:
            return Equations(*shared)
        assert self.f_scale is not None
        return LeastSquares(*shared, self.loss, self.f_scale, self.is_complex)
