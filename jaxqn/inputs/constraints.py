"""Read `constraints=` in each of the forms that SciPy accepts.

A dict, a `LinearConstraint` and a `NonlinearConstraint` all become lower ≤ c(x) ≤ upper. An
equality has two equal bounds. The solver then sees a single function that evaluates them all.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqn.inputs.bounds import check_order, spread_over
from jaxqn.inputs.numpy_function import NumpyFunction, needs_numpy
from jaxqn.inputs.precision import read_args
from jaxqn.inputs.start import read_extra_arguments, read_start
from jaxqn.numerics import linalg
from jaxqn.numerics.checks import unknown_name
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import Box
from jaxqn.task.call import Call, as_arrays
from jaxqn.task.constraints import Constraints
from jaxqn.task.layout import Layout
from jaxqn.task.task import Kind
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import Skeleton, partition

_RANGES = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}
_KEYS = ("type", "fun", "jac", "args")


class Constraint(NamedTuple):
    """One constraint, in the form lower ≤ fun(x, *args) ≤ upper."""

    fun: Callable[..., Any]
    args: tuple
    lower: Any
    upper: Any
    jac: Any = None
    keep_feasible: Any = False


def _flat_variables(x: Any, columns: int) -> Array:
    """Return the variables as one vector, and check that a matrix has a column for each."""
    flat = ravel_pytree(read_start(x)[0])[0]
    if len(flat) != columns:
        raise ValueError(
            f"A LinearConstraint has {columns} columns, but x0 has {len(flat)} variables."
        )
    return flat


@usual_rules()
def _dense_product(x: Any, matrix: Array) -> Array:
    return linalg.matmul(matrix, _flat_variables(x, matrix.shape[1]))


@usual_rules()
def _sparse_product(x: Any, entries: Array, rows: Array, columns: Array, shape: tuple) -> Array:
    return jax.ops.segment_sum(entries * _flat_variables(x, shape[1])[columns], rows, shape[0])


def _read_dict(given: Mapping[str, Any], name: str) -> Constraint:
    for key in given:
        if key not in _KEYS:
            raise ValueError(unknown_name(f"key of {name}", key, _KEYS))
    kind = str(given.get("type")).lower()
    if kind not in _RANGES:
        raise ValueError(unknown_name(f"'type' of {name}", given.get("type"), _RANGES))
    args = given.get("args", ())  # SciPy unpacks a list here, just as it does a tuple.
    args = read_extra_arguments(tuple(args) if isinstance(args, list) else args)
    return Constraint(given.get("fun"), args, *_RANGES[kind], given.get("jac"))  # type: ignore[arg-type]


def _read_one(given: Any, name: str) -> Constraint:
    """Convert a constraint in any of the forms. `name` describes it in an error message."""
    if isinstance(given, Mapping):
        found = _read_dict(given, name)
    elif not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"{name} must be a dict such as {{'type': 'ineq', 'fun': g}} for g(x) >= 0, or "
            f"SciPy's LinearConstraint or NonlinearConstraint; got {type(given).__name__}."
        )
    elif hasattr(given, "fun"):
        found = Constraint(given.fun, (), given.lb, given.ub, given.jac)
    elif scipy.sparse.issparse(given.A):
        matrix = given.A.tocoo()
        entries = (matrix.data.astype(float), matrix.row, matrix.col, matrix.shape)
        found = Constraint(_sparse_product, entries, given.lb, given.ub)
    else:
        found = Constraint(_dense_product, (np.asarray(given.A, float),), given.lb, given.ub)
    if not callable(found.fun):
        raise TypeError(f"The 'fun' of {name} must be a function; got {found.fun!r}.")
    return found._replace(keep_feasible=getattr(given, "keep_feasible", False))


@pytree_dataclass
class _JointConstraints:
    """All the constraint functions as one function.

    It returns a dict of their values by position, since a list could be mistaken for one vector.
    """

    functions: list[Callable[..., Any]]

    def __call__(self, x: Any, *args_of_each: tuple) -> dict[int, Any]:
        pairs = zip(self.functions, args_of_each, strict=True)
        values = {k: as_arrays(function(x, *args)) for k, (function, args) in enumerate(pairs)}
        for k, value in values.items():
            if value is None:
                raise TypeError(f"Constraint {k} returned None. Does it lack a return statement?")
        if all(leaf.size == 0 for leaf in jax.tree.leaves(values)):
            # The method needs at least one constraint value, so add one that has no bounds.
            values[len(values)] = jnp.zeros(1)
        return values


@dataclasses.dataclass(frozen=True)
class ConstraintList:
    """The constraints of one solve."""

    members: list[Constraint]
    is_single: bool  # The user gave one constraint, and not a list of them.

    def call(self, skeleton: Skeleton) -> Call:
        """Return a `Call` that evaluates all the constraints."""
        functions, args = [c.fun for c in self.members], tuple(c.args for c in self.members)
        return Call(_JointConstraints(functions), read_args(args), skeleton, Kind.ROOT, False)

    def traceable(
        self, x0: list[Any], skeleton: Skeleton, stack: contextlib.ExitStack
    ) -> "ConstraintList":
        """Return the constraints with each function that is written in NumPy wrapped in a callback.

        For the other functions, automatic differentiation replaces any `jac` that was given.
        """

        def called_back(member: Constraint) -> Constraint:
            call = Call(member.fun, member.args, skeleton, Kind.ROOT, False)
            if not callable(member.jac) or not needs_numpy(call, x0):
                return member
            function = NumpyFunction(member.fun, member.jac, None, None, member.args)
            stack.enter_context(function.unwrap_exceptions())
            return member._replace(fun=function.traceable(np.asarray(x0[0]), False), args=())

        return dataclasses.replace(self, members=list(map(called_back, self.members)))

    @usual_rules()
    def traced(self, x0: list[Any], skeleton: Skeleton) -> Constraints:
        """Trace the constraints on their own, for use outside a solve."""
        function, shapes = self.call(skeleton).trace(x0, cache.should_reuse())
        dtype = Layout.of(x0).dtype
        return Constraints.of(function, shapes, *self.sides(shapes, dtype), dtype)

    def after(self, convert: Callable[[Any], Any]) -> "ConstraintList":
        """Return the constraints as functions of a variable that `convert` turns into x."""

        def composed(fun: Callable[..., Any]) -> Callable[..., Any]:
            return lambda v, *args: fun(convert(v), *args)

        members = [member._replace(fun=composed(member.fun)) for member in self.members]
        return dataclasses.replace(self, members=members)

    def sides(self, shapes: dict[int, Any], dtype: np.dtype) -> tuple[Box, list[Any]]:
        """Return the bounds of each array that the functions return, and its `keep_feasible`."""
        lower, upper, keep_feasible_flags = list[Any](), list[Any](), list[Any]()
        # The extra member stands for the unbounded value that `_JointConstraints` may have added.
        members = [*self.members, Constraint(jnp.zeros, (), None, None)]
        for k, member in enumerate(members[: len(shapes)]):
            name = "constraints" if self.is_single else f"constraints[{k}]"
            values, skeleton = partition(shapes[k], lambda leaf: True)
            if any(jnp.issubdtype(value.dtype, jnp.complexfloating) for value in values):
                raise TypeError(f"{name} must be real; constrain its real and imaginary parts.")
            if any(value.dtype == bool for value in values):
                raise TypeError(f"{name} returned True or False. For a >= b, return a - b.")
            values = [jax.ShapeDtypeStruct(value.shape, dtype) for value in values]
            low = spread_over(member.lower, -np.inf, values, skeleton, f"lb of {name}")
            high = spread_over(member.upper, np.inf, values, skeleton, f"ub of {name}")
            check_order(low, high, f" of {name}")
            lower, upper = lower + low, upper + high
            flags = np.asarray(member.keep_feasible, dtype)
            keep_feasible_flags += spread_over(
                flags, 0, values, skeleton, f"keep_feasible of {name}"
            )
        return Box(lower, upper), keep_feasible_flags

    def as_given(self, by_member: dict[int, Any]) -> Any:
        """Arrange one value for each constraint as the user did, either alone or in a list."""
        return by_member[0] if self.is_single else [by_member[k] for k in range(len(self.members))]


def read_constraints(given: Any) -> ConstraintList | None:
    if not given or isinstance(given, ConstraintList):
        return given or None
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        return ConstraintList([_read_one(given, "constraints")], True)
    members = [_read_one(one, f"constraints[{k}]") for k, one in enumerate(given)]
    return ConstraintList(members, False) if members else None
