"""The methods: each joins a curvature model to a step rule."""

from jaxqn.solvers.methods.base import Method, along
from jaxqn.solvers.methods.gauss_newton import GaussNewton, LevenbergMarquardt
from jaxqn.solvers.methods.newton import LMNewton, Newton, NewtonCG, TrustRegion
from jaxqn.solvers.methods.quasi_newton import (
    BFGS,
    DFP,
    LBFGS,
    SR1,
    SSBFGS,
    Broyden,
    Greenstadt,
    QuasiNewton,
    Secant,
    SSBroyden,
)

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "SSBFGS",
    "Broyden",
    "GaussNewton",
    "Greenstadt",
    "LMNewton",
    "LevenbergMarquardt",
    "Method",
    "Newton",
    "NewtonCG",
    "QuasiNewton",
    "SSBroyden",
    "Secant",
    "TrustRegion",
    "along",
]
