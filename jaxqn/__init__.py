"""Newton and quasi-Newton solvers on JAX."""

from jaxqn.core.monitor import History
from jaxqn.core.result import Result
from jaxqn.core.state import State, load_state, save_state
from jaxqn.core.status import Status
from jaxqn.solvers.bounds import Bounds
from jaxqn.solvers.least_squares import least_squares
from jaxqn.solvers.methods import *
from jaxqn.solvers.minimize import minimize
from jaxqn.solvers.root import root
from jaxqn.steps.searches import Backtracking, ExactSearch, FixedStep, Wolfe
