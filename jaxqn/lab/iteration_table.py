"""The table of iterates that a textbook prints, recorded from the solver's own loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.inputs.constraints import read_constraints
from jaxqn.inputs.settings import DEFAULT_MAXITER, Settings, known_keywords
from jaxqn.inputs.start import read_start
from jaxqn.loop.iteration import Iteration
from jaxqn.loop.solver_state import SolverState
from jaxqn.numerics import linalg, vector
from jaxqn.numerics.checks import is_traced
from jaxqn.results.parameter_table import flattened, names_of
from jaxqn.results.result import Result, brief
from jaxqn.results.text_tables import Tabular
from jaxqn.runtime.method import Method
from jaxqn.solvers import entry
from jaxqn.task.task import Kind
from jaxqn.tracing import cache
from jaxqn.tracing.partition import is_array

# With more variables than this, the printed table omits B and shows only max|g| and max|d|.
_MOST_WITH_MATRICES = 2
# With more variables than this, the printed table also omits x.
_MOST_WITH_VECTORS = 6
# The recorded matrices may take this much memory. That is 700 iterates of 300 variables.
_MOST_BYTES = 2**30


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class IterationTable(Tabular):
    """The iterates of a solve, as `iterations` returns them. It prints as text and as HTML.

    Row k describes iterate k and the step that leaves it. No step leaves the last iterate, so its
    `direction`, `step_size` and `damping` are NaN. A field that the method lacks is None.

    Attributes:
        x: The iterates, like `x0` with a leading axis.
        fun: The values of f.
        grad: The gradients, like `x`.
        direction: The directions d, like `x`. The next iterate is x + αd, within any bounds.
        step_size: The step lengths α.
        hessian: The matrices B: the true Hessian, or a quasi-Newton method's estimate.
        hess_inv: The matrices H = B⁻¹.
        damping: The damping parameter μ of each step.
        notes: For each row, how the step departs from the method's own formulas, if it does.
        result: The `Result` of the solve.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.SteepestDescent(jaxqn.FixedStep(0.25))
        >>> table = jaxqn.lab.iterations(lambda x: x**2, 8.0, method, tol=0, maxiter=2)
        >>> print(table.x, table.step_size)
        [8. 4. 2.] [0.25 0.25  nan]
    """

    x: Any
    fun: np.ndarray
    grad: Any = None
    direction: Any = None
    step_size: np.ndarray
    hessian: np.ndarray | None = None
    hess_inv: np.ndarray | None = None
    damping: np.ndarray | None = None
    notes: list[str]
    result: Result

    def __len__(self) -> int:
        return len(self.fun)

    def rows(self) -> list[list[str]]:
        first = int(self.result.nit) + 1 - len(self)
        rows = [{"k": str(first + k), **self._cells(k)} for k in range(len(self))]
        return [list(rows[0]), *(list(row.values()) for row in rows)]

    def _cells(self, k: int) -> dict[str, str]:
        """Return the text of each cell in row k, by the heading of its column."""

        def at_k(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[k] if is_array(leaf) else None, tree)

        names, numbers = names_of(at_k(self.x)), dict[str, Any]()
        if len(names) <= _MOST_WITH_VECTORS:
            numbers |= zip(names, flattened(at_k(self.x)), strict=True)
        numbers["f"] = self.fun[k]
        for symbol, vectors in (("g", self.grad), ("d", self.direction)):
            steps_begin = len(numbers)
            if vectors is not None and len(names) <= _MOST_WITH_MATRICES:
                numbers |= {f"{symbol}[{i}]": v for i, v in enumerate(flattened(at_k(vectors)))}
            elif vectors is not None:
                numbers[f"max|{symbol}|"] = np.max(np.abs(flattened(at_k(vectors))))
        numbers["step"] = self.step_size[k]
        if self.damping is not None:
            numbers["damping"] = self.damping[k]
        cells = {name: f"{number:.6g}" for name, number in numbers.items()}
        if k == len(self) - 1:  # No step leaves the last iterate.
            cells |= dict.fromkeys(list(numbers)[steps_begin:], "")
        if self.hessian is not None and len(names) <= _MOST_WITH_MATRICES:
            cells["B"] = brief(np.vectorize(lambda v: float(f"{v:.5g}"))(self.hessian[k]))
        return cells | ({"note": self.notes[k]} if any(self.notes) else {})


class _TableRecorder:
    """Collects the rows. The solver calls it before each step, and once more at the end."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []

    def __call__(self, iteration: Iteration, state: SolverState, is_last: bool) -> None:
        model, problem, point, plan = iteration.model, iteration.problem, state.point, state.plan
        direction = vector.scale(np.nan, plan.direction) if is_last else plan.direction
        row = {"grad": point.grad, "direction": direction}
        row = {name: iteration.monitor.unpack(packed) for name, packed in row.items()}
        if (matrix := model.inverse_in_use(state.memory, problem, point)) is not None:
            if 2 * matrix.nbytes * len(self.rows) > _MOST_BYTES:
                raise ValueError(
                    f"The table's matrices pass 1 GiB at iterate {state.nit}. Lower maxiter."
                )
            hessian = getattr(state.memory, "hessian", None) if model.exact else None
            row |= {
                "hess_inv": matrix,
                "hessian": linalg.invert(matrix) if hessian is None else hessian,
            }
        if hasattr(plan.control, "damping"):
            row["damping"] = np.nan if is_last else plan.control.damping
        # The arrays are copied because the solver may later overwrite them in place.
        copied = jax.tree.map(np.array, row)
        self.rows.append(copied | {"note": "" if is_last else _note(iteration, state)})


def _note(iteration: Iteration, state: SolverState) -> str:
    """Say how the next step departs from the method's own formulas, if it does."""
    if state.imposed > 0:
        return "restart from the true Hessian"
    if state.checks > 0 and state.progress.since_check == 0:
        parts = (iteration.model, state.memory, iteration.problem, state.point)
        method_plan = iteration.rule.plan(state.plan.control, *parts)
        if not vector.equal(method_plan.direction, state.plan.direction):
            return "Newton step from the convergence check"
    if state.restarts is not None and state.restarts.is_pending:
        return "restart from steepest descent"
    return ""


def iterations(
    fun: Callable[..., Any], x0: Any, method: str | Method | None = None, **keywords: Any
) -> IterationTable:
    """Minimise a function, and return the table of its iterates.

    Args:
        fun: The function, as for `minimize`.
        x0: The starting point.
        method: A name or a method object.
        keywords: Any other arguments of `minimize`, such as `args`, `tol` and `maxiter`. With
            `constraints` or `l1`, the table has only `x`, `fun` and `step_size`.

    Returns:
        An `IterationTable`.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.SteepestDescent(jaxqn.FixedStep(0.25))
        >>> jaxqn.lab.iterations(lambda x: x**2, 8.0, method, tol=0, maxiter=2)
        k  x   f  g[0]  d[0]  step
        0  8  64    16   -16  0.25
        1  4  16     8    -8  0.25
        2  2   4     4
    """
    args, constraints = keywords.pop("args", ()), read_constraints(keywords.pop("constraints", ()))
    if is_traced((x0, args)) or cache.is_staging():
        raise ValueError("lab.iterations needs a plain call. Under jit or vmap, use history=True.")
    # With constraints the solver works on another function than the user's, and with `l1` on other
    # variables. Its gradients and directions are then not recorded.
    recorder = None if constraints or keywords.get("l1") is not None else _TableRecorder()
    keywords = (
        {"maxiter": DEFAULT_MAXITER}
        | known_keywords(keywords)
        | {"history": True, "compiled": False}
    )
    settings = Settings(method=method, constraints=constraints, observer=recorder, **keywords)
    result = entry.run(Kind.MINIMIZE, fun, x0, args, settings)

    assert result.history is not None
    length = int(result.history.length)
    x, values, _, lengths = jax.tree.map(
        lambda leaf: np.asarray(leaf)[:length] if is_array(leaf) else leaf, result.history[:4]
    )
    notes, columns = [""] * length, {}
    if recorder is not None:
        notes = [row.pop("note") for row in recorder.rows]
        columns = jax.tree.map(lambda *entries: np.stack(entries), *recorder.rows)
        columns |= {name: read_start(x0)[1].fill(columns[name]) for name in ("grad", "direction")}
    step_size = np.append(lengths[1:], np.nan).astype(lengths.dtype)
    return IterationTable(
        x=x, fun=values, step_size=step_size, notes=notes, result=result, **columns
    )
