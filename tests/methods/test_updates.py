"""Compare each secant update with a slow, obvious form of it, on seeded random input."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, random_definite

from jaxqn import updates
from jaxqn.methods.lbfgs import LimitedMemoryModel
from jaxqn.methods.self_scaled import ssbroyden_factor
from jaxqn.numerics import arrays
from jaxqn.problems.box import Box
from jaxqn.problems.problem import Problem

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("kernels")]


def pairs(count=10, n=5):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        s = rng.normal(size=n)
        yield (
            jnp.asarray(random_definite(rng, n) / 30),
            jnp.asarray(s),
            random_definite(rng, n) @ jnp.asarray(s),
        )


def slow_bfgs(inverse, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ inverse @ left.T + np.outer(s, s) / (s @ y)


DEFINITE = {
    "bfgs": updates.bfgs_inverse,
    "dfp": updates.dfp_inverse,
    "broyden": functools.partial(updates.broyden_inverse, phi=0.3),
    "ssbfgs": updates.ssbfgs_inverse,
    "ssbroyden": updates.ssbroyden_inverse,
}
INVERSE_FORMS = DEFINITE | {
    "sr1": updates.sr1_inverse,
    "greenstadt": updates.greenstadt_inverse,
    "greenstadt previous": functools.partial(updates.greenstadt_inverse, weight="previous"),
    "greenstadt matrix": functools.partial(
        updates.greenstadt_inverse, weight=np.diag([1.0, 2, 3, 4, 5])
    ),
}


@pytest.mark.parametrize("name", INVERSE_FORMS)
def test_update_is_symmetric_and_meets_the_secant_condition(name):
    for inverse, s, y in pairs():
        updated = INVERSE_FORMS[name](inverse, s, y)
        close(updated, updated.T, 1e-13)
        close(updated @ y, s)
        assert name not in DEFINITE or np.linalg.eigvalsh(updated)[0] > 0


@pytest.mark.parametrize("name", ["bfgs", "dfp", "sr1", "broyden"])
def test_hessian_form_is_the_inverse_of_the_inverse_form(name):
    direct = getattr(updates, f"{name}_hessian")
    for inverse, s, y in pairs():
        hessian = direct(jnp.linalg.inv(inverse), s, y, *[0.3] * (name == "broyden"))
        close(hessian @ INVERSE_FORMS[name](inverse, s, y), np.eye(5), 1e-8)


def test_family_relations():
    for h, s, y in pairs():
        close(updates.bfgs_inverse(h, s, y), slow_bfgs(h, s, y))
        close(updates.broyden_inverse(h, s, y, 0.0), slow_bfgs(h, s, y))
        close(updates.broyden_inverse(h, s, y, 1.0), updates.dfp_inverse(h, s, y))
        close(updates.greenstadt_inverse(h, s, y, slow_bfgs(h, s, y)), slow_bfgs(h, s, y))
        close(updates.greenstadt_inverse(h, s, y, "next"), slow_bfgs(h, s, y))
        blend = 0.7 * updates.bfgs_hessian(h, s, y) + 0.3 * updates.dfp_hessian(h, s, y)
        close(updates.broyden_hessian(h, s, y, 0.3), blend)
        close(updates.broyden_jacobian(h, s, y) @ s, y)
        b = s @ np.linalg.solve(h, s) / (s @ y)
        close(updates.ssbfgs_inverse(h, s, y), slow_bfgs(h * max(1, b), s, y))


def test_ssbroyden_against_its_formula():
    for inverse, s, y in pairs(20):
        hy, sy = inverse @ y, s @ y
        h, b = y @ hy / sy, s @ np.linalg.solve(inverse, s) / sy
        a = b * h - 1
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma, q = 1 + a * theta, min(1, 1 / b)
        p = abs(sigma) ** (-1 / 4)
        tau = min(q * p, sigma) if theta <= 0 else q * min(p, 1 / theta)
        v = s / sy - hy / (y @ hy)
        kept = (
            inverse - np.outer(hy, hy) / (y @ hy) + (1 - theta) / sigma * (y @ hy) * np.outer(v, v)
        )
        close(updates.ssbroyden_inverse(inverse, s, y), kept / tau + np.outer(s, s) / sy, 1e-8)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("name", ["sr1", "ssbroyden", "broyden"])
def test_a_matrix_that_is_already_right_stays(name, n):
    s = jnp.arange(1.0, n + 1)
    close(INVERSE_FORMS[name](jnp.eye(n) / 2, s, 2 * s), np.eye(n) / 2)


@pytest.mark.parametrize(("dtype", "offset", "tol"), [("float64", 0, 1e-9), ("float32", 1e4, 2e-3)])
def test_cached_two_loop_against_dense_bfgs(dtype, offset, tol):
    """The buffer wraps round, one pair is refused, and a large offset makes y tiny beside g."""
    rng, n, m = np.random.default_rng(0), 8, 3
    matrix, model = random_definite(rng, n, 10), LimitedMemoryModel(m)
    grad = (rng.normal(size=n) + offset).astype(dtype)
    learn = jax.jit(functools.partial(model.add_pair, consecutive=True))
    memory = learn(model.init(Problem(None, jnp.asarray(grad), Box(), 0)), 0 * grad, 0 * grad, grad)
    kept = []
    for k in range(8):
        s = rng.normal(size=n).astype(dtype)
        following = (grad + matrix @ s * (-1 if k == 4 else 1)).astype(dtype)
        y, grad = following - grad, following
        memory = learn(memory, s, y, grad)
        kept = [*kept, *[(s.astype(float), y.astype(float))] * (k != 4)][-m:]
        inverse = np.eye(n) * (kept[-1][0] @ kept[-1][1]) / (kept[-1][1] @ kept[-1][1])
        for pair in kept:
            inverse = slow_bfgs(inverse, *pair)
        steps, changes = zip(*kept, strict=True)
        gamma = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
        close(updates.two_loop_recursion(grad.astype(float), steps, changes, gamma), inverse @ grad)
        size = np.abs(inverse @ grad).max()
        close(jax.jit(model.apply_inverse)(memory, grad, grad) / size, inverse @ grad / size, tol)


@pytest.mark.parametrize("seed", range(5))
def test_the_update_of_a_root_is_that_of_its_square(seed):
    rng = np.random.default_rng(seed)
    root, s = rng.normal(size=(6, 6)), rng.normal(size=6)
    y = random_definite(rng, 6) @ s
    updated = ssbroyden_factor(root, s, y, np.linalg.solve(root, s))
    close(updated @ updated.T, updates.ssbroyden_inverse(root @ root.T, s, y), 1e-7)
    from_inexact_step = ssbroyden_factor(root, s, y, rng.normal(size=6))
    close(from_inexact_step @ from_inexact_step.T @ y, s, 1e-7)


@pytest.mark.parametrize("name", ["bfgs", "dfp", "sr1", "ssbroyden"])
def test_a_large_update_in_place_on_the_host(name):
    rng = np.random.default_rng(0)
    inverse, s = random_definite(rng, 80), rng.normal(size=80)
    y, update = random_definite(rng, 80) @ s, getattr(updates, f"{name}_inverse")
    expected = np.array(update(inverse, s, y))
    with arrays.on_host():
        close(update(inverse.copy(), s, y), expected)
