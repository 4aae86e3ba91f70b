"""The user's function, traced once, as a problem over packed vectors.

A `Task` holds the traced function with its bounds, constraints and loss. `Task.problem` builds from
them the `Problem` that the methods evaluate.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.numerics.vector import Vector
from jaxqn.problems.box import Box
from jaxqn.problems.jacobian_rows import JacobianRows
from jaxqn.problems.lagrangian import AugmentedLagrangian
from jaxqn.problems.problem import Problem
from jaxqn.problems.residuals import Equations, LeastSquares, Loss
from jaxqn.task.constraints import Constraints
from jaxqn.task.layout import Layout
from jaxqn.tracing import strong_zero
from jaxqn.tracing.contents import has_square_root, is_smooth
from jaxqn.tracing.partition import Packed
from jaxqn.tracing.traced import Traced


class Kind(enum.Enum):
    """The three kinds of problem that a user can pose."""

    MINIMIZE = "minimize"
    LEAST_SQUARES = "least_squares"
    ROOT = "root"

    @property
    def error_name(self) -> str:
        return "max|F|" if self is Kind.ROOT else "max|grad|"


def coarsest_eps(eps: float, shapes: Any) -> float:
    """Return the largest among `eps` and the machine epsilons of the dtypes in `shapes`."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(shapes)]
    return max([eps, *(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact))])


@pytree_dataclass
class Task:
    """Everything that the solution depends on, as one pytree."""

    function: Traced
    sides: Box  # For each of the user's arrays, this has bounds that broadcast to its shape.
    kind: Kind = static()
    layout: Layout = static()
    eps: float = static()  # This is the machine epsilon of the least precise input or output.
    is_complex: bool = static()  # This tells whether the function returns complex values.
    residual_count: int = static()
    # This is the shape of the output, if that is one array which a `Point` holds unchanged.
    output_shape: tuple[int, ...] | None = static()
    has_aux: bool = static(False)
    loss: str = static("linear")
    # If the user gave a loss function, it takes the place of `loss`.
    own_loss: Traced | None = None
    f_scale: Any = 1.0
    # This computes anything more that an entry point wants to know about the solution. It takes the
    # problem, the point, the Jacobian J, and the factor R of J = QR.
    summary: Any = None
    constraints: Constraints | None = None
    rows: JacobianRows | None = None

    @staticmethod
    def of(function: Traced, shapes: Any, kind: Kind, layout: Layout, sides: Box) -> "Task":
        outputs = jax.tree.leaves(shapes)
        is_complex = any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in outputs)
        count = sum(leaf.size for leaf in outputs) * (2 if is_complex else 1)
        unchanged = outputs[0] is shapes and shapes.dtype == layout.dtype
        return Task(
            function=function,
            sides=sides,
            kind=kind,
            layout=layout,
            eps=coarsest_eps(layout.eps, shapes),
            is_complex=is_complex,
            residual_count=0 if kind is Kind.MINIMIZE else count,
            output_shape=shapes.shape if unchanged else None,
        )

    def of_constraints(self) -> "Task":
        """Return a task whose residuals are the constraints' values, to get their Jacobian."""
        assert self.constraints is not None
        function, count = self.constraints.function, self.constraints.layout.size
        return Task(function, self.sides, Kind.ROOT, self.layout, self.eps, False, count, None)

    def box(self, x0: Vector) -> Box:
        """Return the bounds on the variables, as vectors that are packed like `x0`."""

        def broadcast_and_pack(side: list[Array]) -> Vector:
            pairs = zip(self.layout.unpack(x0), side, strict=True)
            return self.layout.pack([xp.zeros_like(v) + xp.asarray(bound) for v, bound in pairs])

        sides = self.sides
        return (
            Box(broadcast_and_pack(sides.lower), broadcast_and_pack(sides.upper))
            if sides.bounded
            else sides
        )

    def outputs(self, x: Vector) -> tuple[Any, Packed]:
        """Return the output and the aux data of the user's function at a packed vector."""
        return self.function(self.layout.unpack(x))

    def _flat_output(self, x: Vector) -> Array:
        """Return the objective as a scalar, or the residuals as one real vector."""
        output, _ = self.outputs(x)
        if self.kind is Kind.MINIMIZE:
            return output.astype(self.layout.dtype)
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(output)]
        if self.is_complex:
            leaves = [*map(jnp.real, leaves), *map(jnp.imag, leaves)]
        return jnp.concatenate([leaf.astype(self.layout.dtype) for leaf in leaves])

    def _objective_and_constraints(self, x: Vector) -> Array:
        """Return one vector that holds f(x), followed by the values of the constraints."""
        assert self.constraints is not None
        values = self.constraints.values(self.layout.unpack(x))
        return jnp.concatenate([self._flat_output(x)[None], values.astype(self.layout.dtype)])

    def problem(self, x0: Vector, formulation: Any = None, guarded: bool = True) -> Problem:
        """Build the `Problem` for this task, over vectors like `x0`.

        `formulation` is the unit of the residuals, or the `Penalty` of a constrained problem. With
        `guarded`, derivatives use the rule ∞·0 = 0 if the function may need it.
        """
        shared = (self._flat_output, x0, self.box(x0), self.eps)
        problem: Problem
        if (constraints := self.constraints) is not None:
            problem = AugmentedLagrangian(
                self._objective_and_constraints, *shared[1:], constraints.range(), formulation
            )
            problem.keeps_feasible = constraints.keeps_feasible()
            problem.has_smooth_constraints = self._is_smooth or is_smooth(constraints.function)
        elif self.kind is Kind.MINIMIZE:
            problem = Problem(*shared)
        elif self.kind is Kind.ROOT:
            problem = Equations(
                *shared, self.residual_count, is_complex=self.is_complex, unit=formulation
            )
        else:
            f_scale = xp.asarray(self.f_scale, self.layout.dtype)
            loss = Loss.from_rows(self.own_loss) if self.own_loss else self.loss
            problem = LeastSquares(
                *shared, self.residual_count, loss, f_scale, self.is_complex, formulation
            )
        if isinstance(problem, LeastSquares):
            problem.rows = self.rows
        problem.has_singularities = guarded and self.has_singularities()
        problem.has_square_root = self.kind is not Kind.ROOT and self.has_square_root()
        problem.is_smooth = self._is_smooth
        return problem

    @functools.cached_property
    def _is_smooth(self) -> bool:
        constraints = None if self.constraints is None else self.constraints.function
        parts = (self.function, self.own_loss, constraints)
        return all(is_smooth(function) for function in parts if function is not None)

    @property
    def _functions(self) -> list[Traced]:
        return [self.function, *([] if self.constraints is None else [self.constraints.function])]

    def has_singularities(self) -> bool:
        """Tell whether the derivatives may need the rule ∞·0 = 0 of `strong_zero`."""
        return any(map(strong_zero.may_need, self._functions))

    def has_square_root(self) -> bool:
        """Tell whether the function or a constraint takes a square root."""
        return any(map(has_square_root, self._functions))
