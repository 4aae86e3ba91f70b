"""Score minimisers on CUTEst: problems solved, false claims, and evaluations.

    python benchmarks/robustness.py run unconstrained bfgs lbfgs scipy:BFGS scipy:L-BFGS-B
    python benchmarks/robustness.py report unconstrained --plot docs/profiles.png

`run` saves one file for each solver under results/, and `report` tabulates them all.
Every solver calls the same host function, which counts the evaluations. jaxqn
reaches it through a callback, so it compiles once for each size of problem.
"""

import argparse
import json
import os
import warnings
from pathlib import Path

# The callback runs JAX code itself, and would wait for ever on a full thread pool.
os.environ.setdefault("PJRT_NPROC", "8")

import cutest_set
import jax
import numpy as np
import scipy.optimize

import jaxqn

jax.config.update("jax_enable_x64", True)
MAXITER = 10_000
RIVALS = {"bfgs": "scipy:BFGS", "lbfgs": "scipy:L-BFGS-B"}


class Meter:
    def begin(self, problem):
        self.problem, self.calls, self.calls_to_target, self.cached = problem, 0, None, (None, None)

    def value_and_grad(self, x):
        value, grad = map(np.array, self.problem.value_and_grad(np.asarray(x)))
        self.calls += 1
        if self.calls_to_target is None and self.problem.is_best(value):
            self.calls_to_target = self.calls
        return value, grad

    def hessian(self, x):
        if not np.array_equal(x, self.cached[0]):
            self.cached = np.array(x), np.array(self.problem.hessian(np.asarray(x)))
        return self.cached[1]


METER = Meter()


@jax.custom_jvp
def metered_pair(x):
    return jax.pure_callback(METER.value_and_grad, (jax.ShapeDtypeStruct((), float), x), x)


@metered_pair.defjvp
def _(primals, tangents):
    (x,), (v,) = primals, tangents
    value, grad = metered_pair(x)
    hessian = jax.pure_callback(METER.hessian, jax.ShapeDtypeStruct(x.shape * 2, float), x)
    return (value, grad), (grad @ v, hessian @ v)


@jax.custom_jvp
def metered(x):
    return metered_pair(x)[0]


@metered.defjvp
def _(primals, tangents):
    value, grad = metered_pair(*primals)
    return value, grad @ tangents[0]


def solve(solver, problem):
    box = scipy.optimize.Bounds(problem.lower, problem.upper) if problem.bounded else None
    if not solver.startswith("scipy:"):
        method = None if solver == "default" else solver
        return jaxqn.minimize(metered, problem.x0, method=method, bounds=box, maxiter=MAXITER)
    _, method, *default = solver.split(":")
    options = {"maxiter": MAXITER, "maxfun": 10 * MAXITER} | (
        {} if default else {"gtol": 1e-10, "ftol": 0}
    )
    hessian = METER.hessian if method == "trust-exact" else None
    return scipy.optimize.minimize(
        METER.value_and_grad,
        problem.x0,
        method=method,
        jac=True,
        hess=hessian,
        bounds=box,
        options=options,
    )


def run(kind, solvers, folder):
    problems = cutest_set.problems(kind)
    for solver in solvers:
        rows = {}
        for problem in problems:
            METER.begin(problem)
            result = solve(solver, problem)
            solved, improvable = problem.judge(np.asarray(result.x))
            rows[problem.name] = {
                "solved": bool(solved),
                "false success": bool(result.success and improvable and not solved),
                "false failure": bool(solved and not result.success),
                "evaluations": METER.calls_to_target,
            }
        (folder / f"{solver.replace(':', '_')}.json").write_text(json.dumps([solver, rows]))
        print(
            solver,
            "missed:",
            *(name for name, row in rows.items() if not row["solved"] or row["false failure"]),
            flush=True,
        )


def report(folder, plot):
    runs = dict(json.loads(path.read_text()) for path in sorted(folder.glob("*.json")))
    costs = {solver: [row["evaluations"] for row in rows.values()] for solver, rows in runs.items()}
    print(
        "| solver | solved | false successes | false failures | evaluations "
        "|\n|---|---|---|---|---|"
    )
    for solver, rows in runs.items():
        counts = [
            sum(row[key] for row in rows.values())
            for key in ("solved", "false success", "false failure")
        ]
        rival = RIVALS["lbfgs" if solver == "lbfgs" or folder.name == "bounded" else "bfgs"]
        ratios = [
            a / b for a, b in zip(costs[solver], costs.get(rival, []), strict=False) if a and b
        ]
        economy = f"{np.exp(np.mean(np.log(ratios))):.2f}" if ratios else ""
        print(f"| {solver} |", " | ".join(map(str, counts)), f"| {economy} |")
    if plot:
        shown = [solver for solver in ("ssbfgs", *RIVALS, *RIVALS.values()) if solver in costs]
        ax = jaxqn.lab.plot_profiles({solver: costs[solver] for solver in shown})
        ax.set_xlabel("evaluations to reach the best known value, relative to the fewest")
        ax.figure.savefig(plot, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("kind", choices=["unconstrained", "bounded"])
    parser.add_argument(
        "solvers", nargs="*", help="a jaxqn method, default, scipy:NAME or scipy:NAME:default"
    )
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results = Path("results", options.kind)
    results.mkdir(parents=True, exist_ok=True)
    if options.action == "run":
        run(options.kind, options.solvers, results)
    else:
        report(results, options.plot)
