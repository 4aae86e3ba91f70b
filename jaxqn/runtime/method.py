"""What the runtime asks of a method. The methods themselves are in `methods/`."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from jaxqn.curvature.model import CurvatureModel
from jaxqn.loop.stages.stage import Stage
from jaxqn.loop.state import State
from jaxqn.steps.rule import StepRule
from jaxqn.task.task import Kind

Parts = tuple[CurvatureModel, StepRule]


class ProblemFacts(NamedTuple):
    """What a method may consult in order to choose its parts."""

    kind: Kind
    variables: int
    residuals: int
    # These two prepare a user's function for the solver: a map of pytrees like x, such as a
    # preconditioner, and a quasi-Newton update.
    operator: Callable[[Any], Any]
    update: Callable[[Any], Any] = jax.tree_util.Partial
    # These two look for a sparsity pattern, and return None if there is no useful one.
    find_factoriser: Callable[[bool, Any], Any] = lambda symmetric, pattern: None
    find_constrained_factoriser: Callable[[], Any] = lambda: None
    jac_sparsity: Any = None
    may_be_sparse: bool = False  # It is false if a covariance or a state needs the dense model.
    dense_fits: bool = True  # A dense Hessian or Jacobian would take little memory.
    is_default: bool = False  # The user named no method.
    constraints: int = 0
    takes_an_extreme: Callable[[], bool] = lambda: False  # The function takes a max or a min.
    gradient_work: Callable[[], float] = lambda: 0.0  # This is in the units of `tracing/cost.py`.
    is_network: Callable[[], bool] = lambda: False  # The function has layers of weights.
    is_quadratic_programme: Callable[[], bool] = lambda: False  # A linear programme counts too.
    has_rows: bool = False  # The residuals are pointwise, and give their Jacobian by rows.
    is_sharded: bool = False
    state: State | None = None  # The solve is resumed from this state.


class Method:
    """The base of all method objects. A method is a curvature model joined to a step rule."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]] = (Kind.MINIMIZE,)

    @property
    def gives_jacobian(self) -> bool:
        """Whether a result has the Jacobian as a matrix, even if the solve formed none."""
        return True

    def is_dense(self, kind: Kind) -> bool:
        """Tell whether the method needs the variables as one flat array."""
        return True

    def parts(self, facts: ProblemFacts) -> Parts:
        """Return the curvature model and the step rule for this problem."""
        raise NotImplementedError

    def first_stages(self, facts: ProblemFacts, model: CurvatureModel) -> tuple[Stage, ...]:
        """Return the faster iterations that equations or constraints get before the main loop."""
        return ()
