"""IPOPT as a peer, with exact sparse derivatives: ipyopt solves, and asdex finds the patterns."""

import functools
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


class Programme:
    """An objective and SciPy's constraint dicts. The `eval` methods are ipyopt's callbacks."""

    def __init__(self, objective, constraints, x0):
        self.objective, self.constraints = jax.jit(objective), constraints
        self.sizes = [jax.eval_shape(c["fun"], x0).size for c in constraints]
        self.is_equality = np.repeat([c["type"] == "eq" for c in constraints], self.sizes)
        self.of_jacobian = asdex.jacobian_coloring(self.eval_g, x0)
        self.of_hessian = asdex.hessian_coloring(
            functools.partial(self.lagrangian, np.ones(sum(self.sizes)), 1.0), x0
        )

    def lagrangian(self, weights, weight_of_f, x):
        return jnp.dot(weights, self.eval_g(x)) + weight_of_f * self.objective(x)

    def eval_grad_f(self, x):
        return jax.grad(self.objective)(x)

    def eval_g(self, x):
        return jnp.hstack([c["fun"](x) for c in self.constraints])

    def eval_jac_g(self, x):
        return asdex.jacobian_from_coloring(self.eval_g, self.of_jacobian)(x).data

    def eval_h(self, x, weights, weight_of_f):
        """IPOPT adds each entry to its mirror image, so one off the diagonal is given as half."""
        weighted = functools.partial(self.lagrangian, weights, weight_of_f)
        hessian = asdex.hessian_from_coloring(weighted, self.of_hessian)(x)
        rows, columns = hessian.indices.T
        return hessian.data / (1 + (rows != columns))

    def callback(self, name):
        """ipyopt passes a buffer for the answer after the arguments."""
        compiled = jax.jit(getattr(self, name))
        return lambda *given: np.positive(np.asarray(compiled(*given[:-1])), out=given[-1])


def _places(colouring):
    return colouring.sparsity.rows.tolist(), colouring.sparsity.cols.tolist()


def minimize(objective, x0, box, constraints, maxiter):
    """Return SciPy's kind of result, with one array of multipliers for each constraint."""
    posed = Programme(objective, constraints, x0)
    weights, (lower, upper, _) = np.zeros(sum(posed.sizes)), np.broadcast_arrays(*box, x0)
    solver = ipyopt.Problem(
        n=x0.size,
        x_l=lower.copy(),
        x_u=upper.copy(),
        m=weights.size,
        g_l=np.zeros_like(weights),
        g_u=np.where(posed.is_equality, 0, np.inf),
        sparsity_indices_jac_g=_places(posed.of_jacobian),
        sparsity_indices_h=_places(posed.of_hessian),
        eval_f=lambda x: posed.objective(x).item(),
        **{key: posed.callback(key) for key in ("eval_grad_f", "eval_g", "eval_jac_g", "eval_h")},
        ipopt_options=_OPTIONS | {"max_iter": maxiter},
    )
    x, fun, status = solver.solve(x0.copy(), mult_g=weights)
    # jaxqn subtracts the constraints in its Lagrangian, where IPOPT adds them.
    multipliers = np.split(-weights, np.cumsum(posed.sizes)[:-1])
    return OptimizeResult(
        x=x, fun=fun, success=status == 0, nit=solver.stats["n_iter"], multipliers=multipliers
    )
