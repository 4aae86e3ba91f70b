"""How does a method run as an optax transformation?

`directions.py` turns a gradient into a search direction, `steps.py` chooses how far to go, and
`optimizers.py` chains the two. They use the same curvature models and step rules as the solvers,
but they have no bounds and give no verdict: the caller's loop decides when to stop.
"""

from jaxqn.optax.directions import (
    scale_by_bfgs,
    scale_by_broyden,
    scale_by_dfp,
    scale_by_greenstadt,
    scale_by_lbfgs,
    scale_by_newton,
    scale_by_newton_cg,
    scale_by_sr1,
    scale_by_ssbfgs,
    scale_by_ssbroyden,
)
from jaxqn.optax.levenberg_marquardt import lm
from jaxqn.optax.optimizers import (
    bfgs,
    broyden,
    dfp,
    greenstadt,
    lbfgs,
    lm_newton,
    newton,
    newton_cg,
    sr1,
    ssbfgs,
    ssbroyden,
)
from jaxqn.optax.steps import has_converged, scale_by_linesearch, scale_by_wolfe_linesearch

__all__ = [
    "bfgs",
    "broyden",
    "dfp",
    "greenstadt",
    "has_converged",
    "lbfgs",
    "lm",
    "lm_newton",
    "newton",
    "newton_cg",
    "scale_by_bfgs",
    "scale_by_broyden",
    "scale_by_dfp",
    "scale_by_greenstadt",
    "scale_by_lbfgs",
    "scale_by_linesearch",
    "scale_by_newton",
    "scale_by_newton_cg",
    "scale_by_sr1",
    "scale_by_ssbfgs",
    "scale_by_ssbroyden",
    "scale_by_wolfe_linesearch",
    "sr1",
    "ssbfgs",
    "ssbroyden",
]
