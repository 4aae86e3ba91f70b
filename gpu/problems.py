"""Problems with known solutions. They multiply matrices, so TF32 would move their solutions."""

import jax.numpy as jnp
import numpy as np

# These numbers are exact in float32. After a change of precision, JAX can go on using its float32
# copy of a NumPy array.
_RNG = np.random.default_rng(0)
MIXING = np.float32(np.eye(4) + 0.2 * _RNG.normal(size=(4, 4))).astype(float)
SOLUTION = np.float32(_RNG.uniform(0.5, 1.5, (4, 3))).astype(float)
START = np.zeros((4, 3))


def equations(x, solution=SOLUTION):
    return jnp.sinh(MIXING @ x - jnp.sum(MIXING[:, :, None] * solution, axis=1))


def objective(x, solution=SOLUTION):
    return jnp.sum(equations(x, solution) ** 2)


def assert_close(found, expected, tol):
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol)
