"""Find out whether the installed jaxlib merges kernels correctly.

XLA's emitter of merged kernels enforces its assumptions with `CHECK`, which aborts the process (see
`EmitGlobalBufferPointer` in `xla/service/cpu/ir_emitter.cc`). So `merge_trial.py` runs in a process
of its own. That takes a few seconds, so the answer is kept in the user's cache folder.
"""

import contextlib
import functools
import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib

_TRIAL = ("-m", "jaxqn.tracing.lowering.merge_trial")
# The trial takes a few seconds, but importing JAX from a cluster's file system can take a minute.
_TIMEOUT_SECONDS = 120
# This is the exit code of a process that was killed from outside, as for lack of memory.
_KILLED = -9


def _answer_file() -> Path:
    """Return the file for the answer, which is named after everything that could change it."""
    folder = Path(__file__).parent
    sources = [(folder / name).read_bytes() for name in ("fusion.py", "merge_trial.py")]
    installation = (jax.__version__, jaxlib.__version__, jaxlib.__file__, platform.machine())
    facts = repr((sources, installation, os.environ.get("XLA_FLAGS", "")))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return cache / "jaxqn" / f"merging-{hashlib.sha256(facts.encode()).hexdigest()[:16]}"


def _passes_trial() -> bool | None:
    """Run the trial in another process, and tell whether it passed.

    Return None if it could not be run to its end, since that says nothing about jaxlib.
    """
    # In a frozen application `sys.executable` is the application itself, and not Python.
    if not sys.executable or getattr(sys, "frozen", False):
        return None
    # The trial must import the same packages as this process, and must leave its GPU alone.
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "JAX_PLATFORMS": "cpu"}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    try:
        trial = subprocess.run(
            [sys.executable, "-P", *_TRIAL],
            env=inherited | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if trial.returncode == _KILLED else trial.returncode == 0


@functools.cache
def _is_supported() -> bool:
    """Return the stored answer, or else run the trial and store its answer."""
    # Without a usable cache folder, as in a read-only container, each process runs the trial.
    with contextlib.suppress(OSError, RuntimeError, KeyError):
        return {b"yes": True, b"no": False}[_answer_file().read_bytes()]
    if (has_passed := _passes_trial()) is None:
        return False
    with contextlib.suppress(OSError, RuntimeError):
        file = _answer_file()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"yes" if has_passed else b"no")
    return has_passed


def should_merge() -> bool:
    """Tell whether to merge kernels. The variable JAXQN_MERGE_KERNELS=0 turns merging off."""
    return os.environ.get("JAXQN_MERGE_KERNELS") != "0" and _is_supported()
