import gc
import os

import jax
import jaxlib
import matplotlib
import pytest

matplotlib.use("agg")
# The tests wait for the compiler and not for its code. The core run sets the usual level.
_QUICK_COMPILER = [
    "--xla_backend_optimization_level=0",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    "--xla_cpu_parallel_codegen_split_count=1",
    *["--xla_cpu_use_fusion_emitters=false"] * (jaxlib.__version__ == "0.10.2"),
]
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK_COMPILER))
# Traces fill the heap with long-lived objects, which the collector would scan again and again.
gc.set_threshold(100_000, 20, 100)


def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no worker is left to run one alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_scale.py")


def pytest_runtest_setup(item):
    if item.get_closest_marker("thorough") and not os.environ.get("EVERY_PROGRAM"):
        pytest.skip("set EVERY_PROGRAM=1 to run this")


@pytest.fixture(autouse=True)
def double_precision():
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def precision(request):
    """Run in each precision; the value tells whether this is float64."""
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture
def compilations():
    """A list that grows by one for each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
