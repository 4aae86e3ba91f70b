"""Several devices, several processes, and solves that outlive a process."""

import json
import runpy

import numpy as np
import pytest
from support import ROOT, close, run_python, thorough

import jaxqn
from jaxqn.lab.problems import rosenbrock

FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4"}
X0 = np.array([-1.2, 1, 0.5])


@pytest.mark.parametrize("selection", ["auto", *thorough("not auto")])
def test_on_four_devices(selection):
    arguments = [
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "tests/runtime/sharded_checks.py",
        "-k",
        selection,
    ]
    assert " passed" in run_python(*arguments, env=FOUR_DEVICES)


def test_two_processes_match_one():
    script = ROOT / "examples" / "two_processes.py"
    found = json.loads(
        next(line for line in run_python(script).splitlines() if line.startswith("{"))
    )
    example = runpy.run_path(script)
    data = [
        np.concatenate(halves) for halves in zip(*map(example["load_half"], (0, 1)), strict=True)
    ]
    assert found["success"]
    close(found["x"], jaxqn.minimize(example["loss"], np.zeros(3), tuple(data), tol=1e-12).x)


def solve(maxiter, method="lbfgs", x0=X0, state=None):
    return jaxqn.minimize(rosenbrock, x0, method=method, tol=1e-10, maxiter=maxiter, state=state)


@pytest.mark.xdist_group("state")
def test_resumes_in_a_new_process(tmp_path):
    path = tmp_path / "solve.npz"
    jaxqn.save_state(path, solve(13).state)
    script = f"""
import jaxqn
from jaxqn.lab.problems import rosenbrock
state = jaxqn.load_state({str(path)!r})
result = jaxqn.minimize(rosenbrock, [0, 0, 0], method="lbfgs", tol=1e-10, maxiter=9, state=state)
jaxqn.save_state({str(path)!r}, result.state)
"""
    run_python("-c", script, env={"JAX_ENABLE_X64": "1"})
    assert np.array_equal(jaxqn.load_state(path).arrays["x"], solve(22).x)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.xdist_group("state")
def test_a_state_from_another_solve_is_refused():
    state = solve(3).state
    with pytest.raises(ValueError, match="comes from minimize by lbfgs"):
        solve(3, "bfgs", state=state)
    with pytest.raises(ValueError, match=r"float64\[3\], but x0 has float64\[4\]"):
        solve(3, x0=np.zeros(4), state=state)
    with pytest.raises(ValueError, match="same method options"):
        solve(3, jaxqn.LBFGS(4), state=state)


def test_resuming_with_new_data_solves_the_new_problem():
    def shifted(x, shift):
        return rosenbrock(x - shift) + shift

    first = jaxqn.minimize(shifted, X0, (0.0,))
    second = jaxqn.minimize(shifted, X0, (0.5,), state=first.state)
    assert second.success
    close([*second.x, second.fun], [1.5, 1.5, 1.5, 0.5])


def test_damaged_and_future_files(tmp_path):
    (tmp_path / "text").write_text("not a state")
    with pytest.raises(ValueError, match="damaged"):
        jaxqn.load_state(tmp_path / "text")
    np.savez(tmp_path / "future.npz", jaxqn='{"format": 99}')
    with pytest.raises(ValueError, match="Upgrade"):
        jaxqn.load_state(tmp_path / "future.npz")


def test_precision_and_placement_on_an_imitated_gpu():
    """`python -m gpu.check` runs these and the rest of their folder."""
    chosen = "test_precision and not no_product or test_placement and (minimize or several)"
    output = run_python("-m", "pytest", "-q", "--tb=short", "gpu", "-k", chosen)
    assert " passed" in output
