"""The named methods, and the default for each kind of problem."""

from jaxqn import methods
from jaxqn.methods import Method
from jaxqn.task.task import Kind

METHODS: tuple[type[Method], ...] = (
    methods.LevenbergMarquardt,
    methods.GaussNewton,
    methods.Newton,
    methods.LMNewton,
    methods.TrustRegion,
    methods.NewtonCG,
    methods.BFGS,
    methods.DFP,
    methods.SR1,
    methods.Broyden,
    methods.Greenstadt,
    methods.SSBFGS,
    methods.SSBroyden,
    methods.LBFGS,
    methods.Secant,
    methods.Anderson,
)

# Up to here a dense update and the check's eigendecomposition cost little.
LARGEST_DENSE_DEFAULT = 300
# Beyond that, where a gradient costs about as much as a dense update, or more.
DEFAULT_IF_DEAR = methods.SSBroyden(factored=True)


def names(kind: Kind) -> list[str]:
    return [method.name for method in METHODS if kind in method.kinds]


def default_method(kind: Kind, variables: int) -> Method:
    if kind is Kind.MINIMIZE:
        return methods.SSBFGS() if variables <= LARGEST_DENSE_DEFAULT else methods.LBFGS()
    return methods.Newton() if kind is Kind.ROOT else methods.LevenbergMarquardt()
