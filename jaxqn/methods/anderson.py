"""Anderson's method, for fixed points and roots."""

from jaxqn.curvature.gauss_newton import GaussNewtonFactor
from jaxqn.curvature.matrix_free import GaussNewtonProducts
from jaxqn.curvature.model import Model
from jaxqn.loop.opening.anderson import Accelerated
from jaxqn.loop.opening.phase import Phase
from jaxqn.methods.base import Method, Parts
from jaxqn.methods.large import jacobian_model, undamped_for
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import part
from jaxqn.runtime.job import Setting
from jaxqn.steps.damping import Damping
from jaxqn.task.task import Kind

# Up to here a Jacobian takes no more memory, and no more products, than a cycle of GMRES.
_LARGEST_DENSE = 50
# In a map with a maximum, an overestimate is often a fixed point too, as for shortest paths or the
# probability of reaching a goal. Most such iterations end within this many plain steps.
_PLAIN_STEPS_WITH_A_MAXIMUM = 300


@part
class Anderson(Method):
    """Anderson's acceleration of x + mixing·F(x), from the last `memory` steps.

    `mixing` is 1 in `fixed_point`, and is measured at the start in `root`. Newton's
    method confirms the answer, and takes over if the acceleration stalls.
    """

    memory: int = 10
    mixing: float | None = None
    name = "anderson"
    kinds = (Kind.ROOT,)

    def __post_init__(self) -> None:
        require(lambda m: m >= 1 and m == int(m), "memory must be a positive integer", self.memory)
        require(lambda b: 0 < abs(b) < float("inf"), "mixing must be finite and not 0", self.mixing)

    @property
    def gives_jacobian(self) -> bool:
        return self.mixing is None

    def parts(self, setting: Setting) -> Parts:
        if setting.jac_sparsity is not None:
            return jacobian_model(setting), Damping()
        is_small = setting.variables <= _LARGEST_DENSE
        return GaussNewtonFactor() if is_small else GaussNewtonProducts(), Damping()

    def opening(self, setting: Setting, model: Model) -> tuple[Phase, ...]:
        plain_steps = _PLAIN_STEPS_WITH_A_MAXIMUM * setting.takes_an_extreme()
        return Accelerated(int(self.memory), plain_steps, self.mixing), undamped_for(
            model, self.mixing
        )
