"""Line searches, which choose the length α of a step along a direction d.

A search studies φ(α) = f(x + αd), but never evaluates it. The driver does that, and passes each
trial to the search's `review`, which either ends the search or chooses the next length.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.steps.rule import LinePoint, LineSearchState

# This many trials can cross the exponent range of float64, at the rates at which the searches in
# this file lengthen and shorten a step.
_MAX_TRIALS = 60
# An extrapolation multiplies the step length by at most this factor.
_LARGEST_GROWTH = 100


class Line(NamedTuple):
    """What a search knows about the line, besides the values and slopes at its trials."""

    slope: Array  # This is φ′(0).
    linear: Array  # This is gᵀs for the latest trial step s, after any projection onto the bounds.
    noise: Array  # A change in f that is smaller than this may be rounding error.
    unmoved: Array  # The latest trial has the same value and slope as α = 0.
    contact: Any = xp.inf  # This is the length at which the path first meets a bound.


class LineTrial(NamedTuple):
    """One trial of a search along d, in terms of φ(α) = f(x + αd)."""

    length: Array  # This is α.
    change: Array  # This is φ(α) − φ(0). It is infinite if f or its gradient is not finite there.
    slope: Array  # This is φ′(α).
    initial_slope: Array  # This is φ′(0).
    too_short: Array  # This is the last length after which the search tried a longer one, or 0.
    too_long: Array  # This is the last length after which it tried a shorter one, or infinity.


class LineSearch:
    """The base of a line search. To write your own, override `accepts` and `next_length`.

    Both are given a trial along the direction d. With φ(α) = f(x + αd), its fields are `length`
    (α), `change` (φ(α) − φ(0)), `slope` (φ′(α)) and `initial_slope` (φ′(0)). The fields `too_short`
    and `too_long` hold the bracket that earlier trials have found, from 0 and infinity. Both
    methods are traced, so write them with `jnp.where` and `&` in place of `if` and `and`.

    A trial at which f is not finite is never accepted, and a search fails after 60 trials.

    Examples:
        >>> import jaxqn
        >>> class Armijo(jaxqn.LineSearch):
        ...     def accepts(self, trial):
        ...         return trial.change <= 0.1 * trial.length * trial.initial_slope
        ...
        ...     def next_length(self, trial):
        ...         return trial.length / 4
        >>> method = jaxqn.SteepestDescent(Armijo())
        >>> print(jaxqn.minimize(lambda x: x**2, 8.0, method=method, tol=0, maxiter=1).x)
        4.0

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 3.1.
    """

    descends = True  # If not, f may rise, and the solver adds no steps of its own.
    can_extrapolate = False  # If so, the solver may shorten a first trial that goes very far.

    def first_length(self) -> Any:
        """Return the first α to try."""
        return 1.0

    def accepts(self, trial: LineTrial) -> Any:
        """Tell whether to take this step."""
        raise NotImplementedError(f"{type(self).__name__} must define accepts(self, trial).")

    def next_length(self, trial: LineTrial) -> Any:
        """Return the α to try after this trial was not accepted."""
        return trial.length / 2

    def review(self, search: LineSearchState, latest: LinePoint, line: Line) -> LineSearchState:
        """Judge a trial, and either end the search or choose its next length."""
        trial = LineTrial(*latest, line.slope, search.low.length, search.high.length)
        is_useless = line.unmoved & self.descends
        accepts, proposed = self.accepts(trial), self.next_length(trial)
        if accepts is None or proposed is None:
            raise TypeError(f"accepts and next_length of {type(self).__name__} must return values.")
        # The middle of a bracket is infinite as long as no trial has been too long.
        proposed = xp.where(xp.isfinite(proposed), proposed, latest.length / 2)
        accepted = xp.asarray(accepts, bool) & (latest.change < xp.inf) & ~is_useless
        following = xp.asarray(proposed, latest.length.dtype)
        done = accepted | is_useless | (search.trials >= _MAX_TRIALS) | ~(following > 0)
        is_longer = following > latest.length
        return LineSearchState(
            length=xp.where(done, latest.length, following),
            low=vector.select(is_longer | accepted, latest, search.low),
            high=vector.select(is_longer, search.high, latest),
            trials=search.trials + 1,
            done=done,
            accepted=accepted,
        )


def _decreases(latest: LinePoint, line: Line, c1: Any) -> Array:
    """Test Armijo's condition of sufficient decrease, φ(α) ≤ φ(0) + c1·α·φ′(0)."""
    return (latest.change <= c1 * line.linear) & (latest.change < 0)


def _stop_at_contact(length: Array, previous: Array, line: Line) -> Array:
    """Try the first bound before any shorter step, so that a variable cannot creep towards it."""
    return xp.where((length < line.contact) & (line.contact < previous), line.contact, length)


def _cubic_minimum(a: LinePoint, b: LinePoint) -> Array:
    """Return the minimiser of the cubic through two trials, as a fraction of the way from a to b.

    The cubic matches both the values and the slopes.
    """
    width = b.length - a.length
    start, end, rise = a.slope * width, b.slope * width, b.change - a.change
    size = xp.maximum(xp.maximum(xp.abs(start), xp.abs(end)), xp.abs(rise))
    start, end, rise = start / size, end / size, rise / size
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    return -start / (square + xp.sqrt(square**2 - 3 * cube * start))


def _extrapolate(previous: LinePoint, latest: LinePoint) -> Array:
    """Return the longer length at which the slope, continued linearly, reaches zero.

    If the slope is not rising towards zero, return ten times the latest length.
    """
    ahead = (latest.length - previous.length) * (latest.slope / (previous.slope - latest.slope))
    steepening = latest.slope <= previous.slope
    return xp.where(
        steepening,
        10 * latest.length,
        xp.minimum(latest.length + ahead, _LARGEST_GROWTH * latest.length),
    )


def _interpolate(low: LinePoint, high: LinePoint, is_stuck: Array) -> Array:
    """Choose a length between two trials that bracket a minimum.

    `is_stuck` says that interpolation has made slow progress. The bracket is then halved, or cut to
    at most a tenth if it still begins at α = 0.
    """
    width = high.length - low.length
    cubic = _cubic_minimum(low, high)
    quadratic = 0.5 / (1 - (high.change - low.change) / (low.slope * width))
    # Where f rises very steeply, the cubic shortens the step too little and the quadratic too much.
    fraction = xp.where(cubic <= quadratic, cubic, (cubic + quadratic) / 2)
    fraction = xp.where(high.change > low.change, fraction, cubic)
    from_origin = low.length == 0
    fallback = xp.where(from_origin, 0.1, 0.5)
    fraction = xp.where((fraction > 0) & (fraction < 1), xp.maximum(fraction, 1e-4), fallback)
    fraction = xp.where(is_stuck, xp.where(from_origin, xp.minimum(fraction, 0.1), 0.5), fraction)
    return low.length + fraction * width


def _bracket_and_zoom(
    search: LineSearchState, latest: LinePoint, line: Line, c1: Any, c2: Any
) -> LineSearchState:
    """Advance by one trial a search for a length that meets the strong Wolfe conditions.

    The step grows until `low` and `high` bracket a minimum, and interpolation then narrows that
    bracket. If no more progress is possible, the best length with sufficient decrease is taken.
    """
    decreases = _decreases(latest, line, c1)
    improves = decreases & (latest.change <= search.low.change)
    # Beyond the first bound the projected path has corners, so its slope may never be small. The
    # curvature condition is therefore not required there.
    meets_curvature = (xp.abs(latest.slope) <= -c2 * line.slope) | (latest.length >= line.contact)
    overshot = latest.slope * (search.high.length - search.low.length) >= 0
    low = vector.select(improves, latest, search.low)
    high = vector.select(improves, vector.select(overshot, search.low, search.high), latest)

    bracketed = high.length < xp.inf
    width = xp.abs(high.length - low.length)
    limits = xp.finfo(width.dtype)
    in_noise = (-line.slope * width <= line.noise) & (search.trials >= 6)
    collapsed = (width <= 4 * limits.eps * low.length) | in_noise | line.unmoved
    overflows = latest.length > limits.max / _LARGEST_GROWTH
    exhausted = xp.where(bracketed, collapsed, overflows) | (search.trials >= _MAX_TRIALS)
    # The driver keeps only the latest point, so an earlier trial must be repeated to be accepted.
    revisited = latest.length == search.low.length
    accepted = (decreases & meets_curvature) | ((improves & exhausted) & ~line.unmoved) | revisited
    done = accepted | (exhausted & ((low.length == 0) | line.unmoved))

    def next_length() -> Array:
        slow = width > 0.66 * xp.abs(search.high.length - search.low.length)
        is_stuck = (search.trials >= 3) & ((low.length == 0) | (slow & (search.trials % 2 == 0)))
        guess = xp.where(
            bracketed, _interpolate(low, high, is_stuck), _extrapolate(search.low, latest)
        )
        guess = _stop_at_contact(guess, xp.where(low.length == 0, latest.length, 0), line)
        return xp.where(exhausted, low.length, guess)

    length = loops.replace_if(~done, next_length, latest.length, cheap=True)
    return LineSearchState(length, low, high, search.trials + 1, done, accepted & decreases)


@pytree_dataclass
class Wolfe(LineSearch):
    """A search for a step length that meets the strong Wolfe conditions.

        f(x + αd) ≤ f(x) + c1·α·gᵀd,   |∇f(x + αd)ᵀd| ≤ c2·|gᵀd|

    It lengthens the step until it has bracketed a minimum, and then narrows the bracket by
    interpolation. The second condition gives sᵀy > 0, which keeps the BFGS matrix positive
    definite.

    Args:
        c1: The share of the decrease predicted by the slope that a step must achieve.
        c2: The share of the slope that may remain, with 0 < c1 < c2 < 1. A smaller value makes the
            search more nearly exact.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.BFGS(line_search=jaxqn.Wolfe(c2=0.1))
        >>> print(f"{jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x:.3f}")
        3.000

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithms 3.5 and 3.6.
    """

    c1: float = 1e-4
    c2: float = 0.9
    can_extrapolate = True

    def __post_init__(self) -> None:
        require(lambda a, b: 0 < a < b < 1, "Wolfe needs 0 < c1 < c2 < 1", self.c1, self.c2)

    def review(self, search: LineSearchState, latest: LinePoint, line: Line) -> LineSearchState:
        return _bracket_and_zoom(search, latest, line, self.c1, self.c2)


# When the user names no method, a step must achieve a tenth of the decrease that its slope
# predicted. A step that achieves less has usually jumped from a very steep region to a flat one. In
# minimising the energy of 40 clusters of atoms, each with two atoms that overlap at the start, the
# textbook's c1 = 1e-4 threw an atom out of reach of the others 12 times, and this value never did.
CAUTIOUS_WOLFE = Wolfe(c1=0.1)


@pytree_dataclass
class ExactSearch(LineSearch):
    """A search for a local minimum of f along the line. It has no options.

        |∇f(x + αd)ᵀd| ≤ eps^0.75·|gᵀd|,   f(x + αd) < f(x)

    Here eps is the machine precision, so the slope must vanish to three quarters of its digits.
    This is the search of `Wolfe`, with c1 = 0 and a tiny c2. With it, BFGS and DFP minimise a
    convex quadratic of n variables in at most n steps.

    Examples:
        >>> import jaxqn
        >>> def f(x):
        ...     return x[0] ** 2 + 3 * x[1] ** 2
        >>> method = jaxqn.SteepestDescent(jaxqn.ExactSearch())
        >>> x = jaxqn.minimize(f, [3.0, 1.0], method=method, tol=0, maxiter=1).x
        >>> print(f"{x[0]:.3f} {x[1]:.3f}")
        1.500 -0.500

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 3.1.
    """

    can_extrapolate = True

    def review(self, search: LineSearchState, latest: LinePoint, line: Line) -> LineSearchState:
        return _bracket_and_zoom(search, latest, line, 0.0, xp.finfo(line.slope.dtype).eps ** 0.75)


@pytree_dataclass
class Backtracking(LineSearch):
    """A search that takes the first of α = 1, shrink, shrink², ... to meet Armijo's condition.

        f(x + αd) ≤ f(x) + c1·α·gᵀd

    Args:
        shrink: The factor by which a rejected step is shortened, between 0 and 1.
        c1: The share of the decrease predicted by the slope that a step must achieve.
        c2: If it is given, the length must also satisfy |∇f(x + αd)ᵀd| ≤ c2·|gᵀd|. Once the slope
            is too steeply downhill for that, shorter steps cannot help, and the longest step that
            met Armijo's condition is taken.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.SteepestDescent(jaxqn.Backtracking(shrink=0.25))
        >>> print(jaxqn.minimize(lambda x: x**2, 8.0, method=method, tol=0, maxiter=1).x)
        4.0

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, algorithm 3.1.
    """

    shrink: float = 0.5
    c1: float = 1e-4
    c2: float | None = None

    def __post_init__(self) -> None:
        require(lambda r: 0 < r < 1, "Backtracking needs 0 < shrink < 1", self.shrink)
        require(lambda c: 0 < c < 1, "Backtracking needs 0 < c1 < 1", self.c1)
        require(lambda a, b: a < b < 1, "Backtracking needs c1 < c2 < 1", self.c1, self.c2)

    def review(self, search: LineSearchState, latest: LinePoint, line: Line) -> LineSearchState:
        decreases = _decreases(latest, line, self.c1) & ~line.unmoved
        low = vector.select(decreases & (search.low.length == 0), latest, search.low)
        accepted, length = decreases, self.shrink * latest.length
        if self.c2 is not None:
            meets_curvature = xp.abs(latest.slope) <= -self.c2 * line.slope
            shorter_cannot_help = decreases & ~meets_curvature & (latest.slope < 0) | line.unmoved
            revisited = latest.length == search.low.length
            is_best = shorter_cannot_help & (low.length == latest.length)
            accepted &= meets_curvature | revisited | is_best
            length = xp.where(shorter_cannot_help & (low.length > 0), low.length, length)
        length = _stop_at_contact(length, latest.length, line)
        vanished = line.unmoved | (length < xp.finfo(length.dtype).eps ** 2)
        done = accepted | (vanished & (low.length == 0)) | (latest.length == search.low.length)
        length = xp.where(done, latest.length, length)
        return LineSearchState(length, low, search.high, search.trials + 1, done, accepted)


@pytree_dataclass
class FixedStep(LineSearch):
    """A step of constant length, which is taken even if it increases f.

        x⁺ = x + size·d

    The length is halved only as far as is needed to keep f and its gradient finite. The solver
    still gives a verdict, but adds no step of its own.

    Args:
        size: The step length α, which must be positive.

    Examples:
        >>> import jaxqn
        >>> method = jaxqn.SteepestDescent(jaxqn.FixedStep(0.25))
        >>> print(jaxqn.minimize(lambda x: x**2, 8.0, method=method, tol=0, maxiter=3).x)
        1.0

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition, section 3.3.
    """

    size: float = 1.0
    descends = False

    def __post_init__(self) -> None:
        require(lambda size: 0 < size < float("inf"), "FixedStep needs size > 0", self.size)

    def first_length(self) -> Any:
        return self.size

    def accepts(self, trial: LineTrial) -> bool:
        return True


def is_built_in(search: LineSearch) -> bool:
    return type(search) in (Wolfe, ExactSearch, Backtracking, FixedStep)


@pytree_dataclass
class TracedSearch(LineSearch):
    """A user's search, with its `review` as a traced function."""

    traced_review: Any
    first: Any
    descends: bool = static(True)
    can_extrapolate: bool = static(False)

    def first_length(self) -> Any:
        return self.first

    def review(self, search: LineSearchState, latest: LinePoint, line: Line) -> LineSearchState:
        line = line._replace(contact=xp.asarray(line.contact, latest.length.dtype))
        return self.traced_review(search, latest, line)
