"""Anderson's method, for fixed points and roots.

It finds the combination of the last few residuals that has the least norm. It then takes a plain
fixed-point step from the same combination of the iterates. That iteration is in
`loop/stages/anderson.py`. This file chooses the form of Newton's method that follows it.
"""

from jaxqn.curvature.gauss_newton import GaussNewtonFactor
from jaxqn.curvature.matrix_free import GaussNewtonProducts
from jaxqn.curvature.model import CurvatureModel
from jaxqn.loop.stages.anderson import AndersonStage
from jaxqn.loop.stages.stage import Stage
from jaxqn.methods.choice import jacobian_model, newton_stage_for
from jaxqn.methods.lm_newton import DampingRule
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import pytree_dataclass
from jaxqn.runtime.method import Method, Parts, ProblemFacts
from jaxqn.task.task import Kind

# Up to this many unknowns, a dense Jacobian takes no more memory, and no more products, than one
# cycle of GMRES.
_LARGEST_DENSE = 50
# If a map takes a maximum or a minimum, an overestimate of the answer is often a fixed point too,
# as for shortest paths or the probability of reaching a goal. So if β is known, such a map gets
# this many plain steps before any acceleration. Most such iterations end within them.
_PLAIN_STEPS_WITH_A_MAXIMUM = 300


@pytree_dataclass
class Anderson(Method):
    """Anderson's acceleration of the iteration x ← x + βF(x).

        x⁺ = Σ aᵢ (xᵢ + βF(xᵢ)),   where a minimises ‖Σ aᵢF(xᵢ)‖ subject to Σ aᵢ = 1

    Newton's method confirms the answer, and takes over if the acceleration stalls.

    Args:
        memory: The number of past steps to combine.
        mixing: The number β. It is 1 in `fixed_point`, and is measured at the start in `root`.

    Examples:
        >>> import jax.numpy as jnp, jaxqn
        >>> print(f"{jaxqn.fixed_point(jnp.cos, 1.0, method=jaxqn.Anderson(memory=3)).x:.4f}")
        0.7391

    References:
        Walker and Ni, Anderson acceleration for fixed-point iterations, SIAM Journal on Numerical
        Analysis 49, 2011.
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

    def parts(self, facts: ProblemFacts) -> Parts:
        if facts.jac_sparsity is not None:
            return jacobian_model(facts), DampingRule()
        is_small = facts.variables <= _LARGEST_DENSE
        return GaussNewtonFactor() if is_small else GaussNewtonProducts(), DampingRule()

    def first_stages(self, facts: ProblemFacts, model: CurvatureModel) -> tuple[Stage, ...]:
        plain_steps = _PLAIN_STEPS_WITH_A_MAXIMUM * facts.takes_an_extreme()
        acceleration = AndersonStage(int(self.memory), plain_steps, self.mixing)
        return acceleration, newton_stage_for(model, self.mixing)
