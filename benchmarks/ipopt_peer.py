"""IPOPT through ipyopt, with exact derivatives whose patterns asdex finds."""

import warnings

import asdex
import ipyopt
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult

warnings.simplefilter("ignore", asdex.DenseColoringWarning)

# Unless told otherwise it relaxes each bound by 1e-8, and so ends outside the box.
_OPTIONS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}


def writing(function):
    """Compile a function, and give it ipyopt's convention: the last argument takes the result."""
    compiled = jax.jit(function)

    def write(*arguments):
        arguments[-1][:] = compiled(*arguments[:-1])
        return arguments[-1]

    return write


def minimize(objective, x0, box, constraints, maxiter):
    """Take a list of SciPy's constraint dicts, and give multipliers with jaxqn's signs."""
    sizes = [jax.eval_shape(c["fun"], x0).size for c in constraints]
    tops = np.repeat([0 if c["type"] == "eq" else np.inf for c in constraints], sizes).astype(float)

    def values(x):
        return jnp.concatenate([c["fun"](x) for c in constraints])

    def lagrangian(x, weights, factor):
        return factor * objective(x) + weights @ values(x)

    of_values = asdex.jacobian_coloring(values, x0)
    of_lagrangian = asdex.hessian_coloring(lambda x: lagrangian(x, np.ones(len(tops)), 1.0), x0)
    rows, columns = of_lagrangian.sparsity.rows, of_lagrangian.sparsity.cols
    below = np.flatnonzero(rows >= columns)

    def jacobian(x):
        return asdex.jacobian_from_coloring(values, of_values)(x).data

    def triangle(x, *others):
        whole = asdex.hessian_from_coloring(lambda x: lagrangian(x, *others), of_lagrangian)
        return whole(x).data[below]

    value, weights = jax.jit(objective), np.zeros(len(tops))
    problem = ipyopt.Problem(
        len(x0), *(side + 0 * x0 for side in box), len(tops), np.zeros(len(tops)), tops,
        (of_values.sparsity.rows.tolist(), of_values.sparsity.cols.tolist()),
        (rows[below].tolist(), columns[below].tolist()), lambda x: float(value(x)),
        *map(writing, (jax.grad(objective), values, jacobian, triangle)),
        ipopt_options=_OPTIONS | {"max_iter": maxiter},
    )  # fmt: skip
    x, fun, status = problem.solve(x0.copy(), mult_g=weights)
    multipliers = np.split(-weights, np.cumsum(sizes)[:-1])
    return OptimizeResult(
        x=x, fun=fun, success=status == 0, nit=problem.stats["n_iter"], multipliers=multipliers
    )
