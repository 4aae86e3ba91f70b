"""Choose the method when the user names none, from the sizes and the function's estimated cost.

The choice follows counts of operations and never the clock, so it is the same on every run.
`methods/choice.py` then chooses the linear algebra with which the method finds its steps.
"""

import math

from jaxqn.methods import LBFGS, SSBFGS, LevenbergMarquardt, Newton, SSBroyden
from jaxqn.methods.choice import has_sparse_jacobian
from jaxqn.runtime.capacity import MODEST_ENTRIES
from jaxqn.runtime.method import Method, ProblemFacts
from jaxqn.task.task import Kind

# Up to this many variables, a dense update and the verdict's eigendecomposition cost little.
LARGEST_DENSE_DEFAULT = 300
# A dense update takes about one unit of work for each entry of the matrix. On a neural network it
# may cost as much as the first number of gradients, since one dense iteration gains as much as ten
# or more of L-BFGS. Elsewhere it often gains no more than one, so it must cost little beside f.
_GRADIENTS_PER_NETWORK_UPDATE, _GRADIENTS_PER_UPDATE = 4, 1 / 20
# A function with less work per variable than this is a stencil or the like, rather than a sum over
# data. Sparse Newton suits it better than a dense method does.
_LEAST_WORK_PER_VARIABLE = 200
# A network needs hundreds of Gauss-Newton steps. Above this work for n gradients, which is a few
# tenths of a second, taking each Jacobian by columns is slower than a quasi-Newton method.
_MOST_WORK_BY_COLUMNS = 1e9
# With this many residuals for each weight, forming JᵀJ no longer pays. At 16 for each weight, the
# factored quasi-Newton method has an error 50 times lower than Levenberg-Marquardt after a minute.
_MANY_RESIDUALS_PER_VARIABLE = 8


def default_by_size(kind: Kind, variables: int) -> Method:
    """Return the default for a function whose cost is not known."""
    if kind is Kind.MINIMIZE:
        return SSBFGS() if variables <= LARGEST_DENSE_DEFAULT else LBFGS()
    return Newton() if kind is Kind.ROOT else LevenbergMarquardt()


def default_by_cost(facts: ProblemFacts) -> Method:
    """Return the default for a function that has been traced."""
    n, usual = facts.variables, default_by_size(facts.kind, facts.variables)
    if n <= LARGEST_DENSE_DEFAULT or facts.kind is Kind.ROOT:
        return usual
    factored = SSBroyden(factored=True)
    if facts.state is not None:  # A resumed solve keeps its method, whatever f costs now.
        stored = facts.state.method.rpartition(" ")[2]
        return {"ssbroyden": factored, "lbfgs": LBFGS()}.get(stored, usual)
    matrix_fits = n * n <= MODEST_ENTRIES and not facts.is_sharded
    if facts.kind is Kind.MINIMIZE:
        gradients = _GRADIENTS_PER_NETWORK_UPDATE if facts.is_network() else _GRADIENTS_PER_UPDATE
        least_work = n * max(n / gradients, _LEAST_WORK_PER_VARIABLE)
        is_expensive = least_work <= facts.gradient_work() < math.inf
        return factored if matrix_fits and is_expensive else usual
    if not facts.is_network() or not facts.may_be_sparse:
        return usual
    if facts.has_rows:
        suits_lm = facts.residuals < _MANY_RESIDUALS_PER_VARIABLE * n or not matrix_fits
    else:
        suits_lm = n * facts.gradient_work() <= _MOST_WORK_BY_COLUMNS
    if suits_lm or has_sparse_jacobian(facts):
        return usual
    return factored if matrix_fits else LBFGS()
