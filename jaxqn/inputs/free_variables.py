"""Solve for the free variables alone, when most of a large problem's variables are fixed.

A fixed variable is otherwise one with two equal bounds. That costs little in a small problem. But
fine-tuning one layer of a network would get the method, the time and the memory of all its weights.
"""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.inputs.bounds import Bounds, read_bounds
from jaxqn.inputs.constraints import ConstraintList
from jaxqn.inputs.default_method import LARGEST_DENSE_DEFAULT
from jaxqn.inputs.fixed import fixed_flags
from jaxqn.inputs.settings import Settings, make_request
from jaxqn.numerics.checks import is_traced
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.problems.box import Box
from jaxqn.results.result import Result
from jaxqn.runtime.job import Request, with_loss
from jaxqn.task.call import Call
from jaxqn.task.layout import Layout
from jaxqn.task.pointwise import Pointwise
from jaxqn.task.task import Kind, Task
from jaxqn.tracing import cache
from jaxqn.tracing.modes import usual_rules
from jaxqn.tracing.partition import Skeleton, partition

# These options of a method have the shape of all the variables.
_SHAPED_OPTIONS = ("preconditioner", "initial_hess_inv", "weight", "sparsity")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FreeVariables:
    """Converts between the user's arrays and one flat array of free entries for each of them."""

    start: list[Array]
    places: dict[int, Any]  # For each array that has free entries, these are their flat indices.
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(settings: Settings, x0: list[Array], skeleton: Skeleton) -> "FreeVariables | None":
        """Return None if the problem is better left whole, or must be."""
        if settings.fixed is None or is_traced(settings.fixed):
            return None
        if (size := Layout.of(x0).size) <= LARGEST_DENSE_DEFAULT:
            return None
        options = [getattr(settings.method, name, None) for name in _SHAPED_OPTIONS]
        options += [settings.l1, settings.summary, settings.observer, settings.jac_sparsity]
        options += [(settings.options or {}).get(name) for name in (*_SHAPED_OPTIONS, "hess_inv0")]
        if any(v is not None for v in options) or (settings.callback and is_traced(x0)):
            return None
        if settings.state is not None and settings.state.names in (None, skeleton.names):
            return None  # The state is that of a solve for all the variables.
        pairs = enumerate(zip(fixed_flags(settings.fixed, x0, skeleton), x0, strict=True))
        places = {
            k: np.flatnonzero(np.broadcast_to(flags == 0, v.shape)) for k, (flags, v) in pairs
        }
        places = {k: where.astype(np.int32) for k, where in places.items() if where.size}
        is_worthwhile = 0 < 2 * sum(map(len, places.values())) <= size
        return FreeVariables(x0, places, skeleton) if is_worthwhile else None

    @property
    def names(self) -> str:
        """The names for a state, which differ for each choice of the free entries."""
        places = repr({k: where.tolist() for k, where in self.places.items()})
        return (
            f"free set {hashlib.sha256(places.encode()).hexdigest()[:8]} of {self.skeleton.names}"
        )

    def take(self, arrays: list[Any]) -> dict[int, Any]:
        def free_entries(k: int, where: np.ndarray) -> Any:
            library = jnp if isinstance(arrays[k], Array) else np
            return library.broadcast_to(arrays[k], self.start[k].shape).ravel()[where]

        return {k: free_entries(k, where) for k, where in self.places.items()}

    def put(self, free: list[Any], others: list[Any]) -> list[Any]:
        """Return the arrays of `others`, with these entries in the free places."""
        arrays = list(others)
        for (k, where), entries in zip(self.places.items(), free, strict=True):
            if isinstance(entries, np.ndarray):  # A callback must not start JAX computations.
                flat: Any = np.array(others[k]).ravel()
                flat[where] = entries
            else:
                flat = jnp.ravel(others[k]).at[where].set(entries, unique_indices=True)
            arrays[k] = flat.reshape(others[k].shape)
        return arrays

    def fill(self, free: list[Any]) -> Any:
        """Build the user's x, as a `Skeleton` does."""
        return self.skeleton.fill(self.put(free, self.start))


@pytree_dataclass
class _OfFreeVariables:
    fun: Any
    variables: FreeVariables

    def __call__(self, free: dict[int, Array], *args: Any) -> Any:
        return self.fun(self.variables.fill(list(free.values())), *args)


@usual_rules()
def shrunk_request(
    free: FreeVariables, call: Call, constraints: ConstraintList | None, settings: Settings
) -> Request:
    x0, skeleton = partition(free.take(free.start))

    def of_free(call: Call) -> Call:
        fun: Any = _OfFreeVariables(call.fun, free)
        if isinstance(call.fun, Pointwise):
            functions = (_OfFreeVariables(f, free) for f in call.fun.functions)
            fun = Pointwise(*zip(functions, call.fun.data, strict=True))
        return dataclasses.replace(call, fun=fun, skeleton=skeleton)

    sides = read_bounds(settings.bounds, free.start, free.skeleton, call.kind is Kind.MINIMIZE)
    if (state := settings.state) is not None:
        if state.names != free.names:
            raise ValueError(
                "This state is for another choice of variables, or of the fixed ones. Start afresh "
                "from result.x, without state=."
            )
        state = dataclasses.replace(state, names=None)
    bounds = sides and Bounds(*map(free.take, sides))
    settings = dataclasses.replace(settings, fixed=None, bounds=bounds, state=state)
    request = make_request(of_free(call), x0, constraints, settings)
    callback, posed = request.callback, request.constraints
    return request._replace(
        callback=callback and dataclasses.replace(callback, skeleton=free),  # type: ignore[arg-type]
        constraints=posed and (of_free(posed[0]), posed[1]),
    )


@jax.jit
@usual_rules()
def _expanded(
    free: FreeVariables, task: Task, x: list[Array], path: Any, pressed: Any, suspects: Any
) -> tuple:
    x, layout = free.put(x, free.start), task.layout
    grad = layout.unpack(task.problem(layout.pack(x)).evaluate(layout.pack(x)).grad)
    # A fixed variable is held by whichever of its two equal bounds it is pressed against.
    signs = [-jnp.sign(jax.lax.stop_gradient(g)) for g in grad]
    return (
        x,
        grad,
        path and jax.vmap(lambda row: free.put(row, free.start))(path),
        free.put(pressed or [jnp.zeros(len(p), x[k].dtype) for k, p in free.places.items()], signs),
        free.put(suspects, [jnp.zeros(v.shape, bool) for v in x]),
    )


@usual_rules()
def expanded_result(result: Result, free: FreeVariables, call: Call, request: Request) -> Result:
    """Return the result for all the variables. Its matrices keep to the free ones."""
    reuse, history, diagnosis = cache.should_reuse(), result.history, result._diagnosis
    assert diagnosis is not None
    task = Task.of(*call.trace(free.start, reuse), call.kind, Layout.of(free.start), Box())
    task = with_loss(dataclasses.replace(task, f_scale=request.f_scale), request.loss, reuse)
    x, grad, path, pressed, suspects = _expanded(
        free, task, result.x, history and history.x, result._pressed, diagnosis.suspects
    )
    return dataclasses.replace(
        result,
        x=x,
        grad=grad,
        history=history and history._replace(x=path),
        state=dataclasses.replace(result.state, names=free.names),
        _pressed=pressed,
        _diagnosis=diagnosis._replace(suspects=suspects),
    )
