"""CUTEst problems from sif2jax, and a judge that does not trust a solver's own report."""

import csv
import importlib
import importlib.util
import re
import sys
import types
from pathlib import Path

import jax
import numpy as np

FOLDERS = {
    "unconstrained": ["_unconstrained_minimisation"],
    "bounded": ["_bounded_minimisation", "_quadratic_problems"],
    "constrained": ["_constrained_minimisation", "_quadratic_problems"],
    "equations": ["_nonlinear_equations"],
}


def load(kind, name):
    """Import one problem's module alone: `import sif2jax` builds them all, which takes minutes."""
    if "sif2jax" not in sys.modules:
        home = Path(importlib.util.find_spec("sif2jax").origin).parent
        folders = [f"cutest/{folder}" for group in FOLDERS.values() for folder in group]
        for folder in ["", "cutest", *folders]:
            package = types.ModuleType(".".join(["sif2jax", *Path(folder).parts]))
            package.__path__ = [str(home / folder)]
            sys.modules[package.__name__] = package
    for folder in FOLDERS[kind]:
        package = sys.modules[f"sif2jax.cutest.{folder}"]
        index = re.sub("#.*", "", Path(package.__path__[0], "__init__.py").read_text())
        for statement in index.split("from .")[1:]:
            if re.search(rf"\b{name} as {name}\b", statement):
                module = importlib.import_module(f"{package.__name__}.{statement.split()[0]}")
                return getattr(module, name)()
    raise LookupError(name)


def margin(value, share=1e-6):
    return share * max(abs(value), 0.01)


def reaches(value, best, share=1e-6):
    return value <= best + margin(best, share)


class Problem:
    def __init__(self, kind, name, best):
        source = load(kind, name)
        self.name, self.best, self.bounded = name, best, kind == "bounded"
        sides = source.bounds if self.bounded else (-np.inf, np.inf)
        self.lower, self.upper = (np.asarray(side, float) for side in sides)
        self.x0 = np.clip(np.asarray(source.y0, float), self.lower, self.upper)
        args = source.args
        self.objective = lambda x: source.objective(x, args)
        self.value_and_grad = jax.jit(jax.value_and_grad(self.objective))
        self.hessian = jax.jit(jax.hessian(self.objective))

    def is_best(self, value, share=1e-6):
        return reaches(value, self.best, share)

    def judge(self, x, share=1e-6):
        """Return whether x solves the problem, and whether one step plainly improves on it."""
        value, grad = map(np.asarray, self.value_and_grad(x))
        if not np.isfinite(value) or np.any((x < self.lower) | (x > self.upper)):
            return False, True
        held = ((x == self.lower) & (grad >= 0)) | ((x == self.upper) & (grad <= 0))
        if self.is_best(value, share) or held.all():
            return True, False
        grad, hessian = grad[~held], np.asarray(self.hessian(x))[~held][:, ~held]
        if not np.isfinite(hessian).all():
            return False, False
        units = np.abs(hessian.diagonal()).clip(1e-300) ** -0.5
        eigenvalues, basis = np.linalg.eigh((hessian * units * units[:, None]).clip(-1e100, 1e100))
        newton = -units * (basis @ ((grad * units) @ basis / np.abs(eigenvalues).clip(1e-14)))
        steps = np.zeros((50, len(x)))
        steps[:, ~held] = [d / 4**k for d in (newton, -grad) for k in range(25)]
        nearby = [self.value_and_grad(y)[0] for y in np.clip(x + steps, self.lower, self.upper)]
        strict_minimum = eigenvalues[0] > 1e-12 and -grad @ newton / 2 <= margin(value, share)
        return strict_minimum, np.nanmin([value, *nearby]) < value - 1e-4 * max(abs(value), 1)


def problems(kind):
    with Path(__file__).with_name("cutest_problems.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["set"] == kind]
    return [Problem(kind, row["name"], float(row["best"])) for row in rows]


def tally(outcomes):
    """Sum up a map from each problem's name to whether it was solved, and whether claimed."""
    kinds = {
        "missed": (False, False),
        "missed, yet claimed": (False, True),
        "solved, yet not claimed": (True, False),
    }
    lines = [f"solved {sum(row[0] for row in outcomes.values())} of {len(outcomes)}"]
    for kind, pair in kinds.items():
        names = [name for name, row in outcomes.items() if tuple(row[:2]) == pair]
        lines.append(" ".join([f"{kind}: {len(names)}", *names]))
    return "\n".join(lines)
