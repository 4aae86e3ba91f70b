import jax
import pytest

from gpu.imitation import imitate_a_gpu

# The second CPU device stands for the host, which is not the default device.
jax.config.update("jax_num_cpu_devices", 2)
if jax.default_backend() == "cpu":
    imitate_a_gpu()


def pytest_addoption(parser):
    parser.addoption("--share", default="0/1", help="K/N runs every Nth test, from the Kth on")


def pytest_collection_modifyitems(config, items):
    first, count = map(int, config.getoption("--share").split("/"))
    items[:] = items[first::count]


@pytest.fixture(params=["float64", "float32"])
def tol(request):
    """Run in each precision. Give the error allowed in a solution, which TF32 would exceed."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-9 if request.param == "float64" else 5e-5
