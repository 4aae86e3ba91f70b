import os

import jax
import matplotlib
import pytest

matplotlib.use("agg")
# The tests wait for the compiler and not for its code. The core run sets the usual level.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no worker is left to run one alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_scale.py")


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
