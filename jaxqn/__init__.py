"""Newton and quasi-Newton solvers on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxqn import pickled_names as pickled_names
from jaxqn import updates
from jaxqn.inference.covariance import covariance
from jaxqn.inference.profile import Profile, profile, profile_fit
from jaxqn.inference.propagate import propagate
from jaxqn.inference.sandwich import sandwich
from jaxqn.inputs.bounds import Bounds
from jaxqn.loop.monitor import History
from jaxqn.loop.state import State
from jaxqn.loop.state_file import load_state, save_state
from jaxqn.methods import (
    BFGS,
    DFP,
    LBFGS,
    SR1,
    SSBFGS,
    Anderson,
    Broyden,
    GaussNewton,
    Greenstadt,
    LevenbergMarquardt,
    LMNewton,
    Newton,
    NewtonCG,
    QuasiNewton,
    Secant,
    SSBroyden,
    SteepestDescent,
    TrustRegion,
)
from jaxqn.results.parameter_table import ParameterTable
from jaxqn.results.result import Result
from jaxqn.solvers.curve_fit import Fit, curve_fit
from jaxqn.solvers.fixed_point import fixed_point
from jaxqn.solvers.least_squares import least_squares
from jaxqn.solvers.minimize import minimize
from jaxqn.solvers.root import root
from jaxqn.solvers.scipy_method import scipy_method
from jaxqn.steps.searches import Backtracking, ExactSearch, FixedStep, LineSearch, Wolfe
from jaxqn.task.pointwise import Pointwise
from jaxqn.verdict.status import Status

if TYPE_CHECKING:
    from jaxqn import lab as lab
    from jaxqn import optax as optax

__version__ = "0.2.0"
__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "SSBFGS",
    "Anderson",
    "Backtracking",
    "Bounds",
    "Broyden",
    "ExactSearch",
    "Fit",
    "FixedStep",
    "GaussNewton",
    "Greenstadt",
    "History",
    "LMNewton",
    "LevenbergMarquardt",
    "LineSearch",
    "Newton",
    "NewtonCG",
    "ParameterTable",
    "Pointwise",
    "Profile",
    "QuasiNewton",
    "Result",
    "SSBroyden",
    "Secant",
    "State",
    "Status",
    "SteepestDescent",
    "TrustRegion",
    "Wolfe",
    "covariance",
    "curve_fit",
    "fixed_point",
    "least_squares",
    "load_state",
    "minimize",
    "profile",
    "profile_fit",
    "propagate",
    "root",
    "sandwich",
    "save_state",
    "scipy_method",
    "updates",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `import jaxqn` costs no more than `import jax`.
    if name in ("lab", "optax"):
        return importlib.import_module(f"jaxqn.{name}")
    raise AttributeError(f"module 'jaxqn' has no attribute {name!r}")
