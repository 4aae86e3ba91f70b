"""General constraints: the answers, the verdict and the ways to write them, in plain calls."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import ROOT, close, random_definite, rosenbrock

import jaxqn
from jaxqn import Status


def eq(fun, *args):
    return {"type": "eq", "fun": fun, "args": args}


def ineq(fun, *args):
    return {"type": "ineq", "fun": fun, "args": args}


def squares(x):
    return jnp.sum(x**2)


def circle(x):
    return x @ x - 1


def solved(*args, **keywords):
    result = jaxqn.minimize(*args, **keywords)
    assert result.success, result.message
    return result


def accuracy(precision):
    return 1e-9 if precision else 2e-4


def planted_objective(x, solution, slope, hessian):
    step = x - solution
    return slope @ step + step @ hessian @ step / 2 + jnp.sum(step**4) / 10


def planted_constraints(x, solution, normals, curvatures, slacks):
    step = x - solution
    return slacks + normals @ step - curvatures * (step @ step)


def planted(seed, decades):
    """A convex problem in 8 variables: 2 equalities, 2 of 4 inequalities active, 1 bound held."""
    rng = np.random.default_rng(seed)
    unit, f_unit, c_unit = (10 ** rng.uniform(-decades, decades, size) for size in (8, (), 6))
    solution, normals = rng.normal(size=8), rng.normal(size=(6, 8))
    multipliers = np.r_[rng.normal(size=2), rng.uniform(0.5, 2, 2), 0, 0]
    curvatures, slacks = np.r_[0, 0, rng.uniform(0, 0.3, 4)], np.r_[0, 0, 0, 0, 1, 2.0]
    slope, hessian = multipliers @ normals + np.eye(8)[0], random_definite(rng, 8, 30)

    def constraints(z, rows):
        return (c_unit * planted_constraints(z * unit, solution, normals, curvatures, slacks))[rows]

    result = solved(
        lambda z, *data: f_unit * planted_objective(z * unit, *data),
        (solution + 3 * rng.normal(size=8)) / unit,
        (solution, slope, hessian),
        bounds=(np.r_[solution[0], np.full(7, -np.inf)] / unit, None),
        constraints=[eq(constraints, slice(2)), ineq(constraints, slice(2, 6))],
    )
    found = np.concatenate(result.multipliers) * c_unit / f_unit
    return result, (result.x * unit, solution), (found, multipliers)


@pytest.mark.core
@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("seed", range(6))
def test_planted_solution_and_multipliers(seed, decades, precision):
    result, x, multipliers = planted(seed, decades)
    close(*x, accuracy(precision))
    close(*multipliers, 10 * accuracy(precision))
    assert result.active_mask.tolist() == [-1] + [0] * 7
    assert result.multipliers[1][2:].tolist() == [0, 0]


@pytest.mark.parametrize("seed", [5, 8, 21])
def test_high_weights_leave_the_multipliers_their_digits(seed):
    """These solves end in the method of multipliers, with weights that magnify the rounding."""
    with jax.enable_x64(False):
        close(*planted(seed, 4)[2], 10 * accuracy(False))


ROOT_HALF = 0.5**0.5
# name: (f, start, constraints, bounds, least f)
AWKWARD = {
    "far outside": (squares, [1e6, -3e5], ineq(lambda x: x[0] + x[1] - 2), None, 2),
    "far from the start": (
        lambda x: squares(x) / 1e12,
        [0, 0],
        ineq(lambda x: x[0] - 1e6),
        None,
        1,
    ),
    "repeated": (squares, [3, 0], [eq(lambda x: x[0] + x[1] - 2)] * 3, None, 2),
    "dependent": (
        squares,
        [3, 0, 1],
        LinearConstraint([[1, 1, 0], [0, 1, 1], [1, 2, 1]], [1, 1, 2], [1, 1, 2]),
        None,
        2 / 3,
    ),
    "equality as two inequalities": (
        squares,
        [3, 0],
        [ineq(lambda x: x[0] - 1), ineq(lambda x: 1 - x[0])],
        None,
        1,
    ),
    "repeats a bound": (squares, [3, 2], ineq(lambda x: x - 1), (1, None), 2),
    "more constraints than variables": (
        jnp.sum,
        [5, 5],
        ineq(lambda x: jnp.outer(jnp.arange(1.0, 9), x - 1)),
        None,
        2,
    ),
    "start at the maximum": (lambda x: x[0], [1, 0], eq(circle), None, -1),
    "start at the centre": (jnp.sum, [0, 0], eq(circle), None, -(2**0.5)),
    "start at a saddle": (lambda x: x @ (jnp.arange(1.0, 4) * x), [0, 1, 0], eq(circle), None, 1),
    "concave, from its top": (lambda x: -squares(x), [0, 0], ineq(lambda x: -circle(x)), None, -1),
    "squared slack at zero": (
        lambda x: (x[0] - 2) ** 2 + 1,
        [0, 0],
        eq(lambda x: x[0] - x[1] ** 2),
        None,
        1,
    ),
    "outside a disc, from within": (squares, [0, 0], ineq(circle), None, 1),
    "cubic that outruns a penalty": (
        lambda x: -jnp.sum(x**3),
        [0.5, 0.4],
        ineq(lambda x: 1 - x),
        None,
        -2,
    ),
    "exponential likewise": (
        lambda x: -jnp.exp(5 * x[0] - 5),
        [0.0],
        ineq(lambda x: 1 - x),
        None,
        -1,
    ),
    "entropy": (
        lambda x: x @ jnp.log(x),
        [1, 1, 1, 5],
        eq(lambda x: x.sum() - 1),
        (1e-30, None),
        -np.log(4),
    ),
    "roots from zero": (
        lambda x: -jnp.sqrt(x).sum(),
        [0, 0],
        ineq(lambda x: 2 - x.sum()),
        (0, None),
        -2,
    ),
    "constraint with a domain": (jnp.sum, [3, 3], ineq(lambda x: jnp.log(x).sum()), None, 2),
    "linear program": (
        lambda x: -x @ jnp.array([3.0, 5]),
        [0, 0],
        LinearConstraint([[1, 0], [0, 2], [3, 2]], ub=[4, 12, 18]),
        (0, None),
        -36,
    ),
    "minimax": (
        lambda x: x[1],
        [5, 0],
        ineq(lambda x: x[1] - (x[0] - jnp.array([-1, 1])) ** 2),
        None,
        1,
    ),
    "no objective": (lambda x: 1 + 0 * x[0], [3, 1], eq(circle), None, 1),
    "inactive": (lambda x: rosenbrock(x) + 1, [-1.2, 1], ineq(lambda x: 9 - x @ x), None, 1),
    "active without force": (
        lambda x: squares(x - 1) + 1,
        [0, 0],
        ineq(lambda x: 2 - x.sum()),
        None,
        1,
    ),
    "large offset in f": (lambda x: 1e4 + x.sum(), [1, 0], eq(circle), None, 1e4 - 2**0.5),
    "nanofarads": (lambda x: squares(x / 1e-9), [0, 0], ineq(lambda x: x[0] - 2e-9), None, 4),
    "range": (lambda x: squares(x - 3), [0, 0], NonlinearConstraint(jnp.sum, 1, 2), None, 8),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problem(name, precision):
    f, start, constraints, bounds, least = AWKWARD[name]
    result = solved(f, start, bounds=bounds and jaxqn.Bounds(*bounds), constraints=constraints)
    close(result.fun, least, accuracy(precision) / 10)


@pytest.mark.parametrize(
    ("constraints", "bounds", "names"),
    [
        (
            [ineq(lambda x: x[0] - 2), ineq(lambda x: x[1]), ineq(lambda x: 1 - x[0])],
            None,
            "constraints[0], constraints[2] is",
        ),
        (eq(lambda x: x @ x + 1), None, "constraints is"),
        (
            eq(lambda x: {"mass": x[1] - 0.5, "size": x[0] - 3}),
            jaxqn.Bounds(0, 1),
            "constraints['size'] is",
        ),
        (
            LinearConstraint([[1, 1], [2, 2]], [1, 2.002], [1, 2.002]),
            None,
            "constraints[0], constraints[1] is",
        ),
        (
            [ineq(lambda x: -1e-9 * circle(x)), ineq(lambda x: 1e9 * (x[0] - 2))],
            None,
            "constraints[0]",
        ),
    ],
)
def test_infeasible_names_the_constraints(constraints, bounds, names, precision):
    result = jaxqn.minimize(squares, [0.3, 0.2], bounds=bounds, constraints=constraints)
    assert result.status == Status.INFEASIBLE and result.violation > 0
    assert names in result.message


def test_unbounded_along_the_constraints(precision):
    for constraint in (eq(lambda x: x[0] - x[1]), eq(lambda x: x[1] ** 2 - 1), ineq(lambda x: x)):
        result = jaxqn.minimize(lambda x: -x[0], [0.5, 0.3], constraints=constraint)
        assert result.status == Status.UNBOUNDED, result.message


@pytest.mark.parametrize("compiled", [False, True])
def test_passes_that_move_nothing_come_to_an_end(compiled):
    constraints = [ineq(lambda x: 25 - 0.2 * x[0] - 0.4 * x[1]), ineq(lambda x: x[1])]
    result = jaxqn.minimize(
        lambda x: -x.sum(), [0, 0], constraints=constraints, maxiter=20, compiled=compiled
    )
    assert result.success and result.nfev < 50_000, result.message
    close(result.x, [125, 0])


def test_a_constraint_that_is_nan_at_the_start_is_named():
    result = jaxqn.minimize(squares, [-1.0, 1.0], constraints=[eq(circle), ineq(jnp.log)])
    assert result.status == Status.NONFINITE and "constraints[1][0] is NaN" in result.message


def test_bounds_hold_at_every_evaluation():
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return squares(x - jnp.array([2.0, -1, 0.3]))

    solved(f, [5.0, 5, 5], bounds=(0, 1), constraints=eq(lambda x: x.sum() - 1.2))
    assert len(seen) > 20 and np.min(seen) == 0 and np.max(seen) == 1


def test_result_describes_f_and_not_the_lagrangian():
    result = solved(
        lambda x: (x.sum(), 2 * x), [1.0, 0.0], constraints=eq(circle), has_aux=True, history=True
    )
    close(result.x, -ROOT_HALF)
    close(result.multipliers, -ROOT_HALF)
    close(result.jac, 1)
    close(result.aux, 2 * result.x)
    close(result.history.fun, result.history.x.sum(axis=1))
    assert result.optimality < 1e-12 and result.violation < 1e-14 and result.hess_inv is None
    assert "multipliers" in repr(result) and "violation" in result.keys()  # noqa: SIM118
    assert jaxqn.minimize(squares, [1.0]).multipliers is None


def test_pytrees_fixed_and_l1():
    def f(p):
        return squares(p["w"] - jnp.array([3.0, 0.1])) / 2 + (p["b"] - 1) ** 2

    start, total = {"b": 0.5, "w": jnp.zeros(2)}, LinearConstraint([[1, 1, 1]], ub=2)
    result = solved(f, start, constraints=total, fixed={"b": True, "w": False}, l1={"b": 0, "w": 2})
    assert result.x["b"] == 0.5 and result.x["w"][1] == 0 and result.multipliers == 0
    close(result.x["w"][0], 1)
    result = solved(f, start, constraints=ineq(lambda p: {"low": p["w"] - 1, "high": -p["b"]}))
    close(result.multipliers["low"], [0, 0.9])
    close(result.multipliers["high"], 2)


def test_tol_bounds_the_gradient_and_the_violation():
    loose, tight = (solved(rosenbrock, [0, 0], constraints=eq(circle), tol=t) for t in (1e-3, None))
    assert max(loose.optimality, loose.violation) <= 1e-3 and loose.nit < tight.nit


def test_a_tol_is_never_mistaken_for_infeasibility():
    f, start, constraint, _, _ = AWKWARD["far from the start"]
    close(solved(f, start, constraints=constraint, tol=1e-3).x[0], 1e6, 1e-8)
    strict = jaxqn.minimize(jnp.sum, [1.0, 0.3], constraints=eq(lambda x: jnp.sin(x @ x)), tol=0)
    assert strict.status == Status.STALLED and strict.violation < 1e-14
    apart = jaxqn.minimize(squares, [1.0], constraints=eq(lambda x: x @ x + 1), tol=1e-6)
    assert apart.status == Status.INFEASIBLE


def test_host_and_compiled_results_have_one_form(precision):
    def solve(x0):
        return jaxqn.minimize(rosenbrock, x0, bounds=(0, 0.7), constraints=ineq(circle))

    chex.assert_trees_all_equal_shapes_and_dtypes(
        solve(jnp.ones(3)), jax.eval_shape(solve, jnp.ones(3))
    )


def test_numpy_functions_and_scipy_agree():
    constraints = [
        {
            "type": "ineq",
            "fun": lambda x, r: np.array([r - np.dot(x, x)]),
            "jac": lambda x, r: -2 * np.array([x]),
            "args": [1.0],
        },
        LinearConstraint(scipy.sparse.csr_array([[1.0, -1.0]]), 0.3, 0.3),
    ]
    rosen, options = scipy.optimize.rosen, {"x0": [0.0, 0.0], "constraints": constraints}
    theirs = scipy.optimize.minimize(rosen, tol=1e-14, **options)
    ours = solved(rosen, jac=scipy.optimize.rosen_der, method="SLSQP", **options)
    inside = scipy.optimize.minimize(rosenbrock, method=jaxqn.scipy_method(), **options)
    for result in (ours, inside):
        close(result.x, theirs.x, 1e-6)
        close(np.concatenate(result.multipliers)[::-1], theirs.multipliers, 1e-4)


def test_callback_sees_f_and_stops():
    seen = []

    def record(intermediate_result):
        seen.append(intermediate_result)
        return len(seen) == 4

    result = jaxqn.minimize(rosenbrock, [0.0, 0.0], constraints=eq(circle), callback=record)
    assert result.status == Status.CALLBACK and [it.nit for it in seen] == [1, 2, 3, 4]
    close([it.fun for it in seen], [rosenbrock(it.x) for it in seen])


def on_circle(radius=1.0, **keywords):
    constraint = eq(lambda x, r: x @ x - r**2, radius)
    return jaxqn.minimize(rosenbrock, [0.1, 0.0], constraints=constraint, **keywords)


def test_resuming_changes_nothing(tmp_path):
    whole = on_circle()
    for steps in range(0, int(whole.nit), 3):
        jaxqn.save_state(tmp_path / "state", on_circle(maxiter=steps).state)
        resumed = on_circle(state=jaxqn.load_state(tmp_path / "state"))
        assert resumed.success and resumed.nit == whole.nit
        close(resumed.x, whole.x, 1e-14)


def test_a_state_is_a_warm_start_for_other_data():
    warm, cold = on_circle(1.1, state=on_circle().state), on_circle(1.1)
    assert warm.success and on_circle(state=on_circle().state).success
    close(warm.x, cold.x)


def test_a_stored_state_resumes():
    result = on_circle(state=jaxqn.load_state(ROOT / "tests/stored/constrained/format-1.npz"))
    assert result.success
    close(result.x, on_circle().x)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (circle, TypeError, "must be a dict"),
        ([{"type": "le", "fun": circle}], ValueError, r"'type' of constraints\[0\]"),
        ({"type": "eq", "func": circle}, ValueError, "Did you mean 'fun'"),
        ({"type": "eq", "fun": 3}, TypeError, "must be a function"),
        (LinearConstraint([[1, 2, 3]], 0, 1), ValueError, "3 columns, but x0 has 2"),
        (NonlinearConstraint(circle, 2, 1), ValueError, "lower bound of constraints"),
        (NonlinearConstraint(jnp.sin, [0, 0, 0], 1), ValueError, "lb of constraints has shape"),
        (eq(lambda x: 1j * x), TypeError, "must be real"),
        (ineq(lambda x: x[0] > 1), TypeError, "return a - b"),
    ],
)
def test_bad_constraints_are_refused(constraints, error, words):
    with pytest.raises(error, match=words):
        jaxqn.minimize(squares, [1.0, 2.0], constraints=constraints)


def test_other_methods_and_keep_feasible():
    with pytest.raises(ValueError, match="Leave method= out"):
        jaxqn.minimize(squares, [1.0], method="bfgs", constraints=eq(circle))
    solved(squares, [2.0], constraints=NonlinearConstraint(circle, 0, 1, keep_feasible=True))


def test_path_plot_shades_what_is_ruled_out():
    limits = {"bounds": [(-0.5, 2), (None, None)], "constraints": ineq(lambda x: -circle(x))}
    result = solved(rosenbrock, [-0.4, 1.2], history=True, **limits)
    shade = jaxqn.lab.plot_paths(rosenbrock, result, **limits).collections[-1].get_paths()[0]
    assert shade.contains_point([0.7, 1.1]) and shade.contains_point([-0.55, 0.3])
    assert not shade.contains_point([0.3, 0.3])
