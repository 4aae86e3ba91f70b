"""Let pickles from earlier releases find the classes that have since moved.

A pickle names the module of each class, and `pickle.load` looks that name up in `sys.modules`.
Each former name therefore gets a stand-in there, which holds only the classes that could be stored.
"""

import sys
import types

from jaxqn import methods
from jaxqn.inputs.bounds import Bounds
from jaxqn.loop.monitor import History
from jaxqn.loop.state import State
from jaxqn.methods.catalogue import METHODS
from jaxqn.methods.constrained import MethodOfMultipliers
from jaxqn.results.parameter_table import ParameterTable
from jaxqn.results.result import Result
from jaxqn.task.task import Kind
from jaxqn.verdict.status import Status

_METHODS = (*METHODS, methods.QuasiNewton)
_CLASSES_BY_FORMER_MODULE: dict[str, tuple[type, ...]] = {
    "jaxqn.core": (),
    "jaxqn.core.monitor": (History,),
    "jaxqn.core.result": (Result,),
    "jaxqn.core.state": (State,),
    "jaxqn.core.status": (Status,),
    "jaxqn.core.task": (Kind,),
    "jaxqn.runtime.result": (Result,),
    "jaxqn.runtime.table": (ParameterTable,),
    "jaxqn.runtime.task": (Kind,),
    "jaxqn.solvers.bounds": (Bounds,),
    "jaxqn.solvers.methods": _METHODS,
    "jaxqn.solvers.methods.constrained": (MethodOfMultipliers,),
    "jaxqn.solvers.methods.gauss_newton": _METHODS,
    "jaxqn.solvers.methods.newton": _METHODS,
    "jaxqn.solvers.methods.quasi_newton": _METHODS,
}

for _name, _classes in _CLASSES_BY_FORMER_MODULE.items():
    sys.modules[_name] = types.ModuleType(_name, "This module exists only for loading pickles.")
    vars(sys.modules[_name]).update({stored.__name__: stored for stored in _classes})
