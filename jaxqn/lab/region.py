"""Draw the feasible region of a problem in two variables."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxqn.inputs.bounds import read_bounds
from jaxqn.inputs.constraints import read_constraints
from jaxqn.inputs.start import read_start
from jaxqn.task.constraints import Constraints


def _bounded_quantities(grid: np.ndarray, bounds: Any, constraints: Any) -> list[tuple]:
    """Return (values on the grid, lower bound, upper bound) for each variable and constraint."""
    x0, skeleton = read_start(grid[0, 0])
    quantities: list[tuple] = []
    if sides := read_bounds(bounds, x0, skeleton, allow_pairs=True):
        limits = (np.broadcast_to(side[0], 2) for side in sides)
        quantities += zip(np.moveaxis(grid, -1, 0), *limits, strict=True)
    if listed := read_constraints(constraints):
        with contextlib.ExitStack() as stack:
            function, shapes = listed.traceable(x0, skeleton, stack).call(skeleton).trace(x0, False)
            evaluator = Constraints.of(
                function, shapes, *listed.sides(shapes, x0[0].dtype), x0[0].dtype
            )
            values = np.asarray(jax.vmap(jax.vmap(lambda x: evaluator.values([x])))(grid))
        range_ = jax.tree.map(np.asarray, evaluator.range())
        quantities += zip(np.moveaxis(values, -1, 0), range_.lower, range_.upper, strict=True)
    return quantities


def draw_region(ax: Any, grid: np.ndarray, bounds: Any, constraints: Any) -> None:
    """Draw the boundary of each bound and constraint, and shade the infeasible region."""
    is_infeasible, plane = np.zeros(grid.shape[:2], bool), np.moveaxis(grid, -1, 0)
    for values, lower, upper in _bounded_quantities(grid, bounds, constraints):
        if lower < upper:
            is_infeasible |= ~((lower <= values) & (values <= upper))
        if edges := [e for e in {lower, upper} if np.any(values < e) and np.any(values > e)]:
            style = "-" if lower < upper else "--"
            ax.contour(*plane, values, sorted(edges), colors="0.3", linewidths=1, linestyles=style)
    if is_infeasible.any():
        ax.contourf(*plane, 1.0 * is_infeasible, [0.5, 1.5], colors="0.5", alpha=0.25)
