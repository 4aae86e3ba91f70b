"""What does each method do? Every method has a file that is named after it."""

from jaxqn.methods.anderson import Anderson
from jaxqn.methods.bfgs import BFGS
from jaxqn.methods.broyden import Broyden, Secant
from jaxqn.methods.custom import QuasiNewton
from jaxqn.methods.dfp import DFP
from jaxqn.methods.greenstadt import Greenstadt
from jaxqn.methods.lbfgs import LBFGS
from jaxqn.methods.levenberg_marquardt import GaussNewton, LevenbergMarquardt
from jaxqn.methods.lm_newton import LMNewton
from jaxqn.methods.newton import Newton
from jaxqn.methods.newton_cg import NewtonCG
from jaxqn.methods.self_scaled import SSBFGS, SSBroyden
from jaxqn.methods.sr1 import SR1
from jaxqn.methods.steepest_descent import SteepestDescent
from jaxqn.methods.trust_region import TrustRegion
from jaxqn.runtime.method import Method
from jaxqn.task.task import Kind

# A method in this list can be chosen by its name, and is tested by the conformance suite.
METHODS: tuple[type[Method], ...] = (
    LevenbergMarquardt,
    GaussNewton,
    Newton,
    LMNewton,
    TrustRegion,
    NewtonCG,
    BFGS,
    DFP,
    SR1,
    Broyden,
    Greenstadt,
    SSBFGS,
    SSBroyden,
    LBFGS,
    SteepestDescent,
    Secant,
    Anderson,
)


def names(kind: Kind) -> list[str]:
    return [method.name for method in METHODS if kind in method.kinds]
