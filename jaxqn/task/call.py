"""Trace the user's function, and check what it returns.

Tracing records the function as a JAX program, together with the current values of the data that it
reads. The rest of the solver works with that program, and not with the user's Python.
"""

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
from jaxqn.numerics.rounding import loses_variation
from jaxqn.task.task import Kind
from jaxqn.tracing import cache, modes
from jaxqn.tracing.contents import has_check, may_overflow, named_axes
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
    """Return the objective's value as a real scalar, or raise an error that says what is wrong."""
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
    """Check what the user's function returned, and split it into the output and the aux data."""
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
    """Tell whether it is an array, or a Python float or complex in the range of JAX's floats."""
    if type(leaf) not in (float, complex):
        return is_array(leaf)
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    return not (0 < abs(leaf) < float(limits.tiny) or float(limits.max) < abs(leaf) < np.inf)


def _is_array_or_number(leaf: Any) -> bool:
    return is_array(leaf) or is_number(leaf)


def _could_be_floats(leaf: Any) -> bool:
    """Tell whether it is an array of integers that floats would represent accurately enough."""
    if not (is_array(leaf) and leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)):
        return False
    dtype = jax.dtypes.canonicalize_dtype(float)
    return not (isinstance(leaf, np.ndarray) and loses_variation(leaf.astype(float), dtype))


def _refuse_batch_collectives(traced: Traced) -> None:
    """Raise an error if the function communicates between the members of a `vmap` batch."""
    if named_axes(traced) - set(jax.sharding.get_abstract_mesh().axis_names):
        raise ValueError(
            "The function communicates across a named vmap axis, but the members of a batch "
            "are solved apart. Put the vmap, with its pmean or psum, inside the function."
        )


def _refuse_checks(traced: Traced) -> None:
    """Raise an error if the function calls `checkify.check`, which cannot leave a solve."""
    if has_check(traced):
        raise ValueError(
            "The function calls checkify.check, but a solver tries points at which a check may "
            "rightly fail. Return NaN there instead, which the solver steps back from. Or use "
            "checkify.debug_check, and check result.x afterwards with checkify.checkify(fun)."
        )


def _derivative_that_shows_the_rules(traced: Traced, x0: list[Array]) -> Traced | None:
    """Trace the derivative with respect to x, if the function has custom derivative rules.

    The cache compares such rules by this trace. The result is None if there are no such rules, or
    if the trace does not show all that they will do. That is so if a rule calls a function with a
    further rule, or if the solve is itself differentiated.
    """
    if not (rules := unknown_rules(traced)):
        return None
    derivative = trace_rules(traced, x0)
    is_transformed = any(isinstance(v, jax.core.Tracer) for v in (*traced.constants, *x0))
    return None if is_transformed or not unknown_rules(derivative) <= rules else derivative


@dataclasses.dataclass(frozen=True)
class Call:
    """The user's `fun(x, *args)`, with all that is needed to trace it."""

    fun: Callable[..., Any]
    args: tuple
    skeleton: Skeleton  # This rebuilds the user's pytree x from a list of arrays.
    kind: Kind
    has_aux: bool
    # These are the caller's JAX settings for rank and dtype promotion. If they are strict, they
    # apply only to the user's function, and not to the solver.
    rules: tuple = dataclasses.field(default_factory=modes.present_rules)

    def trace(self, x0: list[Array], reuse: bool) -> tuple[Traced, Any]:
        """Return the traced map from arrays like `x0` to (output, aux), and the output's shapes.

        With `reuse`, an earlier trace is returned if it still computes the same thing.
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
        """Trace with the Python numbers in `args` in the first form that the function accepts.

        At first, floats are traced, so that a new value needs no new compilation. Ints are not,
        since a traced int can overflow and cannot take a negative power. If that fails, neither is
        traced, which suits a function with an `if` on a float. If that fails too, both are traced,
        which suits a function that treats its numbers as arrays.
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
        """Trace with `args` as constants, for a custom derivative rule that closes over them."""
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
        """Trace the function, with the leaves of `args` that `is_traced` selects as inputs."""
        given = (Packed.of(self.fun), Packed.of(self.args, is_traced))
        # JAX may hold an outdated float32 copy of a NumPy array. Passing a new view avoids that
        # copy.
        views = [[v.view() if type(v) is np.ndarray else v for v in p.arrays] for p in given]
        inputs = sharding.placed(views)

        integers = [k for k, leaf in enumerate(given[1].arrays) if _could_be_floats(leaf)]

        # Only arrays are passed to the trace, since JAX would keep the user's other objects alive
        # in its caches.
        def call(as_floats: list[int], inputs: list[list[Array]], x: list[Array]) -> Any:
            data = [v.astype(float) if k in as_floats else v for k, v in enumerate(inputs[1])]
            fun, args = given[0].skeleton.fill(inputs[0]), given[1].skeleton.fill(data)
            with cache.inside_a_solve(reuse):
                return self._output(fun, x, args)

        def trace_anew() -> tuple[Traced, Any]:
            as_floats: list[int] = []
            traced, (shapes, _) = trace(functools.partial(call, as_floats), inputs, x0)
            # Integer data, such as distances in kilometres, can overflow when squared. So such
            # arrays are converted to floats, unless the function then fails, as it does for
            # indices.
            for k in integers:
                if may_overflow(traced):
                    with contextlib.suppress(Exception):
                        attempt = functools.partial(call, [*as_floats, k])
                        traced, (shapes, _) = trace(attempt, inputs, x0)
                        as_floats.append(k)
            _refuse_batch_collectives(traced)
            _refuse_checks(traced)
            traced = with_safe_extremes(traced.pruned())
            derivative = _derivative_that_shows_the_rules(traced.given(inputs), x0)
            return cache.recognised(traced, derivative) if reuse else traced, shapes

        key = None
        if reuse:
            skeletons = (given[0].skeleton, given[1].skeleton, self.skeleton)
            settings = (self.kind.value, self.has_aux, str(self.rules), integers)
            key = snapshot(([s.outline() for s in skeletons], settings))
        traced, shapes = (
            trace_anew() if key is None else cache.remembered(key, (inputs, x0), trace_anew)
        )
        # The values in a `jax.Ref` can change, so they are read on every call and never cached.
        if (read := with_refs_read(traced)) is not traced:
            traced = cache.recognised(read) if reuse else read
        return traced.given(inputs), shapes


def trace_helper(function: Callable[..., Any], reuse: bool, *examples: Any) -> Traced:
    """Trace a function that is part of a method, such as a preconditioner."""
    traced, _ = trace(lambda *arrays: function(*arrays), *examples)
    return cache.recognised(traced) if reuse else traced
