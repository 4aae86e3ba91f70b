"""Trace the user's function as it is now, and check what it returns."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.numerics import sharding
from jaxqn.numerics.checks import require_known_size
from jaxqn.numerics.rounding import is_spoilt
from jaxqn.task.task import Kind
from jaxqn.tracing import cache, modes
from jaxqn.tracing.contents import may_overflow, named_axes
from jaxqn.tracing.extremes import with_safe_extremes
from jaxqn.tracing.partition import Packed, Skeleton, is_array, is_number
from jaxqn.tracing.refs import with_refs_read
from jaxqn.tracing.rules import RuleHoldsArgument, trace_rules, unknown_rules
from jaxqn.tracing.snapshot import snapshot
from jaxqn.tracing.traced import Traced, trace


def as_arrays(output: Any) -> Any:
    """Read a flat list of scalars as one vector, as SciPy does."""
    if type(output) in (list, tuple) and output and all(jnp.isscalar(v) for v in output):
        return jnp.asarray(output)
    return jax.tree.map(lambda v: v if isinstance(v, Array) else jnp.asarray(v), output)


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


def _checked(output: Any, kind: Kind, has_aux: bool) -> tuple[Any, Packed]:
    aux = None
    if has_aux:
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With has_aux=True the function must return a pair (value, aux).")
        output, aux = output
    output = _check_scalar(output, has_aux) if kind is Kind.MINIMIZE else as_arrays(output)
    require_known_size(output, "residuals or constraints")
    if not sum(leaf.size for leaf in jax.tree.leaves(output)):
        raise ValueError("The function returned no residuals. Return at least one.")
    return output, Packed.of(aux)


def _is_array_or_float(leaf: Any) -> bool:
    if type(leaf) not in (float, complex):
        return is_array(leaf)
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    return not (0 < abs(leaf) < float(limits.tiny) or float(limits.max) < abs(leaf) < np.inf)


def _is_array_or_number(leaf: Any) -> bool:
    return is_array(leaf) or is_number(leaf)


def _could_be_floats(leaf: Any) -> bool:
    """Tell whether it is an array of integers that floats would hold well enough."""
    if not (is_array(leaf) and leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)):
        return False
    dtype = jax.dtypes.canonicalize_dtype(float)
    return not (isinstance(leaf, np.ndarray) and is_spoilt(leaf.astype(float), dtype))


def _refuse_batch_collectives(traced: Traced) -> None:
    if named_axes(traced) - set(jax.sharding.get_abstract_mesh().axis_names):
        raise ValueError(
            "The function communicates across a named vmap axis, but the members of a batch "
            "are solved apart. Put the vmap, with its pmean or psum, inside the function."
        )


def _derivative_that_shows_the_rules(traced: Traced, x0: list[Array]) -> Traced | None:
    """Run any custom rules, and return the derivative by x if it shows all that they will do.

    It does not if a rule calls a function with a further rule, or if the solve is differentiated.
    """
    if not (rules := unknown_rules(traced)):
        return None
    derivative = trace_rules(traced, x0)
    is_transformed = any(isinstance(v, jax.core.Tracer) for v in (*traced.constants, *x0))
    return None if is_transformed or not unknown_rules(derivative) <= rules else derivative


@dataclasses.dataclass(frozen=True)
class Call:
    """The user's `fun(x, *args)`."""

    fun: Callable[..., Any]
    args: tuple
    skeleton: Skeleton  # of x
    kind: Kind
    has_aux: bool
    # The caller's strict modes, if any, which hold for their function alone.
    rules: tuple = dataclasses.field(default_factory=modes.present_rules)

    def trace(self, x0: list[Array], reuse: bool) -> tuple[Traced, Any]:
        """Return the map from arrays like `x0` to (output, aux), and the output's shapes.

        With `reuse`, the trace is the one seen before, if it still computes the same.
        """
        try:
            try:
                return self._trace_with_numbers(x0, reuse)
            except RuleHoldsArgument:
                return self._trace_with_closure(x0)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note(
                "jaxqn compiles the function. Write it with jax.numpy in place of numpy or math, "
                "and with jnp.where in place of an `if` or a boolean index on variables or data. "
                "Or, outside jit, vmap and grad, keep it in NumPy and pass its derivative as jac=."
            )
            raise

    def _trace_with_numbers(self, x0: list[Array], reuse: bool) -> tuple[Traced, Any]:
        """Pass the Python numbers in `args` in the first form that the function can take.

        A float is traced, so that a new value compiles nothing. An int is not, since a traced
        one overflows and has no negative powers. Failing that, neither is traced, for an `if`
        on a float; or both are, for a function that treats its numbers as arrays.
        """
        leaves = jax.tree.leaves(self.args)
        forms: dict[tuple[bool, ...], Callable[[Any], bool]] = {}
        for form in (_is_array_or_float, is_array, _is_array_or_number):
            forms.setdefault(tuple(map(form, leaves)), form)
        errors: list[Exception] = []
        for is_traced in forms.values():
            try:
                return self._trace(x0, is_traced, reuse)
            except (OverflowError, RuleHoldsArgument):
                raise
            except Exception as error:
                if is_traced is not _is_array_or_number:
                    errors.append(error)
        raise errors[-1]

    def _trace_with_closure(self, x0: list[Array]) -> tuple[Traced, Any]:
        args = jax.tree.map(lambda v: jnp.asarray(v) if is_array(v) else v, self.args)
        traced, (shapes, _) = trace(lambda x: self._output(self.fun, x, args), x0)
        return with_refs_read(traced), shapes

    def _output(self, fun: Callable[..., Any], arrays: list[Array], args: tuple) -> Any:
        with modes.rules(*self.rules):
            output = fun(self.skeleton.fill(arrays), *args)
        return _checked(output, self.kind, self.has_aux)

    def _trace(
        self, x0: list[Array], is_traced: Callable[[Any], bool], reuse: bool
    ) -> tuple[Traced, Any]:
        given = (Packed.of(self.fun), Packed.of(self.args, is_traced))
        # A new view escapes any stale float32 copy that JAX holds of a NumPy array.
        views = [[v.view() if type(v) is np.ndarray else v for v in p.arrays] for p in given]
        inputs = sharding.placed(views)

        integers = [k for k, leaf in enumerate(given[1].arrays) if _could_be_floats(leaf)]

        # Only arrays cross into the trace: JAX would keep the user's other objects in its caches.
        def call(as_floats: list[int], inputs: list[list[Array]], x: list[Array]) -> Any:
            data = [v.astype(float) if k in as_floats else v for k, v in enumerate(inputs[1])]
            fun, args = given[0].skeleton.fill(inputs[0]), given[1].skeleton.fill(data)
            with cache.inside_a_solve(reuse):
                return self._output(fun, x, args)

        def afresh() -> tuple[Traced, Any]:
            as_floats: list[int] = []
            traced, (shapes, _) = trace(functools.partial(call, as_floats), inputs, x0)
            # A column of kilometres overflows when it is squared. So such integers become
            # floats, unless the function then fails, as it does if they are indices.
            for k in integers:
                if may_overflow(traced):
                    with contextlib.suppress(Exception):
                        attempt = functools.partial(call, [*as_floats, k])
                        traced, (shapes, _) = trace(attempt, inputs, x0)
                        as_floats.append(k)
            _refuse_batch_collectives(traced)
            traced = with_safe_extremes(traced.pruned())
            derivative = _derivative_that_shows_the_rules(traced.given(inputs), x0)
            return cache.recognised(traced, derivative) if reuse else traced, shapes

        key = None
        if reuse:
            skeletons = (given[0].skeleton, given[1].skeleton, self.skeleton)
            settings = (self.kind.value, self.has_aux, str(self.rules), integers)
            key = snapshot(([s.outline() for s in skeletons], settings))
        traced, shapes = afresh() if key is None else cache.remembered(key, (inputs, x0), afresh)
        if (read := with_refs_read(traced)) is not traced:  # their values are never remembered
            traced = cache.recognised(read) if reuse else read
        return traced.given(inputs), shapes


def trace_helper(function: Callable[..., Any], reuse: bool, *examples: Any) -> Traced:
    """Trace a function that is part of a method, such as a preconditioner."""
    traced, _ = trace(lambda *arrays: function(*arrays), *examples)
    return cache.recognised(traced) if reuse else traced
