"""Solve generated problems in random units, and count each way of being wrong.

python benchmarks/generated.py [KIND ...] [--count 1000] [--first 0] [--verbose]

Of each kind's problems in each precision, 15% run on the host, 25% compiled one by one, and the
rest in a batch, which also gives their derivatives.
"""

import argparse
import collections
import functools

import jax
import numpy as np
from known_answers import KINDS, natural, problem

import jaxqn

# By x64: the miss within which x is the answer, and that beyond which it is not.
RIGHT, WRONG = {True: 1e-8, False: 1e-4}, {True: 1e-5, False: 3e-2}
WAYS = {"host": 0.15, "compiled": 0.25, "batch": 0.6}
FAULTS = ("endless", "false success", "false failure", "wrong derivative", "unsolved")
ELSEWHERE = "other minimum"  # which is no fault of a local method


@functools.cache
def _program(solve, way):
    def outcome(d, shift=0.0, **keywords):
        result = solve(d, shift, **keywords)
        return result.x, result.status

    def with_derivative(d):
        x, slope, status = jax.jvp(lambda shift: outcome(d, shift), (0.0,), (1.0,), has_aux=True)
        return x, status, slope

    if way == "host":
        return functools.partial(outcome, compiled=False)
    return jax.jit(outcome if way == "compiled" else jax.vmap(with_derivative))


def _fault(name, d, x64, x, status, slope=None):
    kind, z = KINDS[name], natural(np.asarray(x, float), d)
    miss, other_miss = (np.max(np.abs(zeros(z, d))) for zeros in (kind.miss, kind.other_miss))
    if status == jaxqn.Status.MAX_ITERATIONS:
        return "endless"
    if status != jaxqn.Status.CONVERGED:
        return "false failure" if miss <= RIGHT[x64] else None if kind.may_fail else "unsolved"
    if not miss <= WRONG[x64]:
        return ELSEWHERE if other_miss <= min(WRONG[x64], 1e-3) else "false success"
    is_off = slope is not None and np.any(abs(slope / d["unit"] - d["drift"]) > WRONG[x64])
    return "wrong derivative" if kind.is_unique and is_off else None


def faults(name, seeds, x64, way):
    """Return the fault of each seed that has one."""
    problems, run = [problem(name, seed) for seed in seeds], _program(KINDS[name].solve, way)
    with jax.enable_x64(x64), np.errstate(all="ignore"):
        if way == "batch":
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
            outcomes = zip(*jax.device_get(run(stacked)), strict=True)
        else:
            outcomes = map(run, problems)
        found = [_fault(name, d, x64, *o) for d, o in zip(problems, outcomes, strict=True)]
    return {seed: fault for seed, fault in zip(seeds, found, strict=True) if fault}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--verbose", action="store_true")
    options, total = parser.parse_args(), collections.Counter()
    for name in options.kinds:
        for x64 in (True, False):
            first, counts = options.first, collections.Counter()
            for way, share in WAYS.items():
                seeds = range(first, first := first + round(share * options.count))
                counts.update((found := faults(name, seeds, x64, way)).values())
                if options.verbose and found:
                    print(f"  {way}: {dict(list(found.items())[:8])}")
            print(f"{name}, float{64 if x64 else 32}: {dict(counts) or 'all right'}", flush=True)
            total.update(counts, problems=first - options.first)
    print(", ".join(f"{name} {total[name]}" for name in ("problems", *FAULTS, ELSEWHERE)))


if __name__ == "__main__":
    main()
