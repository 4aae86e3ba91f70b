"""The trust region's subproblem against a general solver."""

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxqn.methods.trust_region import constrained_minimum

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("kernels")]


def test_trust_region_step_against_a_general_solver():
    solve = jax.jit(constrained_minimum)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        curvatures, slopes = np.sort(rng.normal(size=4) + seed % 3), rng.normal(size=4)
        slopes[0] *= [1, 0, 1e-14][seed % 5 % 3]
        radius = 10 ** rng.uniform(-1, 1)

        def model(z, slopes=slopes, curvatures=curvatures):
            return slopes @ z + curvatures @ z**2 / 2

        ball = scipy.optimize.NonlinearConstraint(np.linalg.norm, 0, radius)
        rival = scipy.optimize.minimize(model, rng.normal(size=4), constraints=ball).x
        z = np.asarray(solve(curvatures, slopes, radius))
        assert np.linalg.norm(z) <= radius * (1 + 1e-12)
        assert model(z) <= model(rival * min(1, radius / np.linalg.norm(rival))) + 1e-10
