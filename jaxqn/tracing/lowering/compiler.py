"""Options for XLA's compiler, which differ between versions of jaxlib."""

from typing import Any

import jaxlib

# XLA's older code generator compiles a small gradient in half the time (28 ms against 61).
_QUICK_COMPILER = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__ == "0.10.2" else {}
# Turning optimisation off halves the compile time again. If a program computes or multiplies no
# more entries than this, even its unoptimised code takes less time than the overhead of a call.
_ENTRIES_NOT_WORTH_OPTIMISING = 50_000


def quickest_options(work: float) -> dict[str, Any]:
    """Return the options under which a program that does this much work answers soonest."""
    is_light = work <= _ENTRIES_NOT_WORTH_OPTIMISING
    return _QUICK_COMPILER | ({"xla_backend_optimization_level": 0} if is_light else {})
