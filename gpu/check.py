"""Run this folder's tests on JAX's default device: python -m gpu.check [PYTEST_ARGUMENT ...]

On a CPU they run with a GPU imitated. Compiling takes nearly all of their time and uses one core,
so several processes share the tests.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# Each process takes about half a gigabyte of the GPU's memory for its CUDA context.
MOST_PROCESSES = 12
QUICK_CPU_COMPILER = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
)
FOLDER = Path(__file__).parent


def main():
    # By default the first process would reserve three quarters of the GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    if jax.default_backend() == "cpu":
        os.environ.setdefault("XLA_FLAGS", QUICK_CPU_COMPILER)
    count = min(os.cpu_count() or 1, MOST_PROCESSES)

    def run_share(index):
        options = ["-q", "--tb=short", "-p", "no:cacheprovider", f"--share={index}/{count}"]
        command = [sys.executable, "-m", "pytest", FOLDER, *options, *sys.argv[1:]]
        done = subprocess.run(command, cwd=FOLDER.parent, capture_output=True, text=True)
        print(done.stdout + done.stderr, flush=True)
        return done.returncode

    with ThreadPoolExecutor(count) as pool:
        codes = set(pool.map(run_share, range(count)))
    # pytest exits with 5 if it selects no test, as it may in some shares after `-k`.
    sys.exit(0 if codes - {5} == {0} else 1)


if __name__ == "__main__":
    main()
