"""Let pickles from earlier releases find the classes that have since moved or been renamed.

A pickle names the module of each class, and `pickle.load` looks that name up in `sys.modules`. Each
former module therefore gets a stand-in there, which holds only the classes that could be stored.
"""

import sys
import types

from jaxqn.curvature.hessian import NewtonState
from jaxqn.curvature.matrix_free import ProductState
from jaxqn.inputs.bounds import Bounds
from jaxqn.loop.monitor import History
from jaxqn.loop.state import State
from jaxqn.loop.stored_names import StoredQuasiNewtonState
from jaxqn.methods import METHODS, QuasiNewton
from jaxqn.methods.lbfgs import LBFGSState
from jaxqn.methods.lm_newton import DampingState
from jaxqn.methods.multipliers import MethodOfMultipliers
from jaxqn.results.parameter_table import ParameterTable
from jaxqn.results.result import Result
from jaxqn.task.task import Kind
from jaxqn.verdict.status import Status

_METHODS = {method.__name__: method for method in (*METHODS, QuasiNewton, MethodOfMultipliers)}
_CLASSES_BY_FORMER_MODULE: dict[str, dict[str, type]] = {
    "jaxqn.core": {},
    "jaxqn.core.monitor": {"History": History},
    "jaxqn.core.result": {"Result": Result},
    "jaxqn.core.state": {"State": State},
    "jaxqn.core.status": {"Status": Status},
    "jaxqn.core.task": {"Kind": Kind},
    "jaxqn.curvature.dense": {"InverseMemory": StoredQuasiNewtonState},
    "jaxqn.curvature.hessian": {"HessianMemory": NewtonState},
    "jaxqn.curvature.limited": {"LimitedMemory": LBFGSState},
    "jaxqn.curvature.matrix_free": {"ProductMemory": ProductState},
    "jaxqn.methods.constrained": _METHODS,
    "jaxqn.methods.gauss_newton": _METHODS,
    "jaxqn.methods.newton": _METHODS,
    "jaxqn.methods.quasi_newton": _METHODS,
    "jaxqn.runtime.result": {"Result": Result},
    "jaxqn.runtime.table": {"ParameterTable": ParameterTable},
    "jaxqn.runtime.task": {"Kind": Kind},
    "jaxqn.solvers.bounds": {"Bounds": Bounds},
    "jaxqn.solvers.methods": _METHODS,
    "jaxqn.solvers.methods.constrained": _METHODS,
    "jaxqn.solvers.methods.gauss_newton": _METHODS,
    "jaxqn.solvers.methods.newton": _METHODS,
    "jaxqn.solvers.methods.quasi_newton": _METHODS,
    "jaxqn.steps.damping": {"Damper": DampingState},
}

for _name, _classes in _CLASSES_BY_FORMER_MODULE.items():
    _stand_in = types.ModuleType(_name, "This module exists only for loading pickles.")
    vars(sys.modules.setdefault(_name, _stand_in)).update(_classes)
