"""The one loop that evaluates f for the tests that follow the rays, so that f is compiled once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import LazyPoint, Problem

# A point to evaluate, and how the test's state follows from what is seen there.
Proposal = tuple[Vector, Callable[[LazyPoint], Any]]


class Test(NamedTuple):
    """A test's state is a pytree of arrays. It proposes points, and evaluates none itself."""

    start: Any
    propose: Callable[[Any, Array], Proposal]  # given its state, and whether it is its turn


def take_in_turn(
    problem: Problem, x: Vector, tests: dict[str, Test], are_due: Callable[[dict], Sequence[Array]]
) -> dict[str, Any]:
    """Return the tests' last states. Each trial goes to the first test that is due.

    So a test can rely on the findings of those before it. `x` is a point where f is safe to take.
    """

    def one_trial(carry: tuple[dict, Array]) -> tuple[dict, Array]:
        states, is_taken, turns = carry[0], xp.array(False), {}
        for name, is_due in zip(tests, are_due(states), strict=True):
            is_turn, is_taken = is_due & ~is_taken, is_taken | is_due
            if not is_host() or is_turn:
                turns[name] = (is_turn, *tests[name].propose(states[name], is_turn))
        chosen = x
        for is_turn, proposed, _ in turns.values():
            chosen = vector.select(is_turn, proposed, chosen)
        if not turns:
            return states, is_taken
        seen = problem.evaluate_lazily(chosen)

        def after(name: str) -> Any:
            is_turn, _, update = turns[name]
            return loops.update_if(is_turn, lambda _: update(seen), states[name], cheap=True)

        return states | {name: after(name) for name in turns}, is_taken

    if not tests:
        return {}
    start = {name: test.start for name, test in tests.items()}
    return loops.while_loop(lambda carry: carry[1], one_trial, (start, xp.array(True)))[0]
