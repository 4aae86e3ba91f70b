"""The one loop that evaluates f for all the tests that follow the rays.

Each place that calls f adds a copy of it to the compiled program. So the tests only propose points,
and this loop evaluates them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import is_host, xp
from jaxqn.numerics.vector import Vector
from jaxqn.problems.problem import LazyPoint, Problem

# A proposal is a point to evaluate, and a function that maps the evaluation to the test's next
# state.
Proposal = tuple[Vector, Callable[[LazyPoint], Any]]


class Test(NamedTuple):
    """A test that proposes points and evaluates none itself. Its state is a pytree of arrays."""

    start: Any  # This is its first state.
    # This takes the test's state, and a flag that says whether it is this test's turn.
    propose: Callable[[Any, Array], Proposal]


def take_in_turn(
    problem: Problem, x: Vector, tests: dict[str, Test], are_due: Callable[[dict], Sequence[Array]]
) -> dict[str, Any]:
    """Run the tests until none is due, and return their last states.

    Each trial goes to the first test that is due, so a test can rely on the findings of those
    before it. `x` is a point at which f can safely be evaluated when no test is due.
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
        evaluated = problem.evaluate_lazily(chosen)

        def after(name: str) -> Any:
            is_turn, _, update = turns[name]
            return loops.update_if(is_turn, lambda _: update(evaluated), states[name], cheap=True)

        return states | {name: after(name) for name in turns}, is_taken

    if not tests:
        return {}
    start = {name: test.start for name, test in tests.items()}
    return loops.while_loop(lambda carry: carry[1], one_trial, (start, xp.array(True)))[0]
