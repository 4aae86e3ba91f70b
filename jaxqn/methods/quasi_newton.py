"""Methods that estimate curvature from the steps taken."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqn.curvature import secant
from jaxqn.curvature.dense import InverseSecant, SR1Hessian
from jaxqn.curvature.factored import FactoredSecant
from jaxqn.curvature.gauss_newton import BroydenJacobian
from jaxqn.curvature.limited import LimitedSecant
from jaxqn.curvature.model import is_curved
from jaxqn.methods.base import Method, Parts, along, keyword
from jaxqn.numerics import vector
from jaxqn.numerics.checks import is_traced, require, warn
from jaxqn.numerics.pytrees import part
from jaxqn.runtime.job import Setting
from jaxqn.steps.searches import Backtracking, LineSearch, Wolfe
from jaxqn.steps.trust_region import WithinRadius
from jaxqn.task.task import Kind
from jaxqn.tracing.host_call import tell_host

# With no method named, a step must keep a tenth of the fall that its slope promised. One that keeps
# less has mostly leapt from a steep wall onto a plateau. Of 40 clusters that start with two atoms
# overlapping, 12 lose an atom for good with the textbook's 1e-4, and none with this.
_CAUTIOUS = Wolfe(c1=0.1)


@part
class LBFGS(Method):
    """Limited-memory BFGS, which keeps the last `memory` steps.

    `preconditioner(v)` applies a positive definite estimate of the inverse
    Hessian to a pytree like x. With `rescale`, each iteration scales that, or
    the identity, to the latest curvature.
    """

    memory: int = 10
    line_search: LineSearch | None = keyword(None)
    preconditioner: Callable[[Any], Any] | None = keyword(None)
    rescale: bool = keyword(True)
    name = "lbfgs"

    def __post_init__(self) -> None:
        require(lambda m: m >= 1 and m == int(m), "memory must be a positive integer", self.memory)

    def is_dense(self, kind: Kind) -> bool:
        return False

    def parts(self, setting: Setting) -> Parts:
        model = LimitedSecant(int(self.memory), setting.operator(self.preconditioner), self.rescale)
        return model, along(self.line_search, _CAUTIOUS if setting.is_default else Wolfe())


def _checked_matrix(name: str, given: Any, n: int) -> Any:
    if given is None:
        return None
    matrix = jnp.asarray(given) if is_traced(given) else np.asarray(given)
    if matrix.shape not in ((), (n, n)):
        raise ValueError(f"{name} must be a scalar or of shape {(n, n)}; got shape {matrix.shape}.")
    return matrix


def _warn_unless_definite(matrix: np.ndarray) -> None:
    if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix + matrix.T)[0] > 0):
        warn(
            "initial_hess_inv (SciPy's hess_inv0) is not positive definite, so the first steps may "
            "be poor. Pass a definite matrix, or leave it out."
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseSecant(Method):
    """The options that all dense quasi-Newton methods share."""

    line_search: LineSearch | None = None
    initial_hess_inv: Any = None
    default_search: ClassVar[LineSearch] = Wolfe()
    definite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.initial_hess_inv, list):
            object.__setattr__(self, "initial_hess_inv", np.asarray(self.initial_hess_inv))
        require(lambda h: h > 0, "initial_hess_inv must be positive", self.initial_hess_inv)

    def formula(self, setting: Setting) -> Callable[..., Array]:
        """Return the map (H, s, y, sbs=) -> H⁺, as a pytree."""
        raise NotImplementedError

    def parts(self, setting: Setting) -> Parts:
        initial = _checked_matrix("initial_hess_inv", self.initial_hess_inv, setting.variables)
        if self.definite and not is_traced(initial) and np.ndim(initial) == 2:
            _warn_unless_definite(initial)
        model = InverseSecant(self.formula(setting), initial, self.definite, setting.is_default)
        search = _CAUTIOUS if setting.is_default else self.default_search
        return model, along(self.line_search, search)


def _ignore_sbs(
    update: Callable[..., Array], inverse: Array, s: Array, y: Array, sbs: Array
) -> Array:
    return update(inverse, s, y)


def _without_sbs(update: Callable[..., Array], **options: Any) -> Partial:
    return Partial(_ignore_sbs, Partial(update, **options))


@part
class BFGS(DenseSecant):
    """The BFGS method. `initial_hess_inv` is a matrix or a scalar, used as given."""

    name = "bfgs"

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return _without_sbs(secant.bfgs_inverse)


@part
class DFP(DenseSecant):
    """The DFP method. It is slow to mend a poor matrix, so its default search has c2 = 0.1."""

    name = "dfp"
    default_search = Wolfe(c2=0.1)

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return _without_sbs(secant.dfp_inverse)


@part
class SR1(DenseSecant):
    """The symmetric rank-one method, in a trust region unless given a `line_search`."""

    name = "sr1"
    definite = False

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return _without_sbs(secant.sr1_inverse)

    def parts(self, setting: Setting) -> Parts:
        if self.line_search is not None:
            return super().parts(setting)
        initial = _checked_matrix("initial_hess_inv", self.initial_hess_inv, setting.variables)
        return SR1Hessian(initial), WithinRadius()


@part
class Broyden(DenseSecant):
    """The Broyden class: B⁺ = (1 − φ) B_BFGS + φ B_DFP.

    For `root`, this is instead Broyden's update of the Jacobian, which has no φ.
    """

    phi: float = 0.5
    name = "broyden"
    kinds = (Kind.MINIMIZE, Kind.ROOT)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(np.isfinite, "phi must be finite", self.phi)

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return Partial(secant.broyden_inverse, phi=self.phi)

    def parts(self, setting: Setting) -> Parts:
        if setting.kind is Kind.MINIMIZE:
            return super().parts(setting)
        if self.initial_hess_inv is not None:
            raise ValueError("Broyden's method for roots has no Hessian; drop initial_hess_inv.")
        return BroydenJacobian(), along(self.line_search, Backtracking())


@part
class Greenstadt(DenseSecant):
    """Greenstadt's least-change update; `weight` is "identity", "previous", "next" or a matrix.

    The matrix may lose definiteness, so a direction that climbs is reversed.
    """

    weight: Any = "previous"
    name = "greenstadt"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.weight, list):
            object.__setattr__(self, "weight", np.asarray(self.weight))

    def formula(self, setting: Setting) -> Callable[..., Array]:
        n = setting.variables
        if not isinstance(self.weight, str) and jnp.shape(self.weight) != (n, n):
            raise ValueError(f"weight must have shape {(n, n)}; got {jnp.shape(self.weight)}.")
        return _without_sbs(secant.greenstadt_inverse, weight=self.weight)


@part
class SSBFGS(DenseSecant):
    """Self-scaled BFGS."""

    name = "ssbfgs"

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return Partial(secant.ssbfgs_inverse)


@part
class SSBroyden(DenseSecant):
    """Self-scaled Broyden.

    `factored` holds a root of the matrix, which keeps twice the digits, and gives no `hess_inv`.
    Its verdict forms no Hessian. That suits a network, and is the default for one.
    """

    factored: bool = keyword(False)
    name = "ssbroyden"

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return Partial(secant.ssbroyden_inverse)

    def parts(self, setting: Setting) -> Parts:
        if not self.factored:
            return super().parts(setting)
        if self.initial_hess_inv is not None:
            raise ValueError("A factored matrix scales itself; drop initial_hess_inv, or factored.")
        return FactoredSecant(), along(self.line_search, self.default_search)


def _warn_of_an_update(has_failed: Any) -> None:
    if has_failed:
        warn(
            "Your quasi-Newton update returned a matrix that is not finite. The solve goes on "
            "from a new matrix, so its steps no longer show how the update performs."
        )


def _checked_update(
    update: Callable[..., Array], inverse: Array, s: Array, y: Array, sbs: Array
) -> Array:
    is_due = vector.all_finite(inverse) & is_curved(vector.dot(s, y))
    updated = update(inverse, s, y)
    tell_host(_warn_of_an_update, is_due & ~vector.all_finite(updated))
    return updated


@part
class QuasiNewton(DenseSecant):
    """A dense method with your own `update(H, s, y)`, which returns the next inverse Hessian.

    It is applied only when sᵀy > 0, and a result that is not finite gives a warning.
    """

    update: Callable[[Array, Array, Array], Array]
    name = "quasi-newton"

    def formula(self, setting: Setting) -> Callable[..., Array]:
        return Partial(_checked_update, setting.update(self.update))


@part
class Secant(Method):
    """The secant method for one equation in one unknown. Its first step is Newton's."""

    line_search: LineSearch | None = None
    name = "secant"
    kinds = (Kind.ROOT,)

    def parts(self, setting: Setting) -> Parts:
        if setting.variables != 1 or setting.residuals != 1:
            raise ValueError(
                "The secant method needs one real equation in one unknown; use method='broyden'."
            )
        return BroydenJacobian(), along(self.line_search, Backtracking())
