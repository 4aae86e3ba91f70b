"""The module names that a pickled state or result of jaxqn 0.1 refers to."""

import sys

from jaxqn.loop import monitor, state
from jaxqn.runtime import result, task
from jaxqn.verdict import status

for _module in (monitor, result, state, status, task):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
