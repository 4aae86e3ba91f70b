"""Line searches. Each sees one sample at a time and picks the next length."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn.numerics import loops, vector
from jaxqn.numerics.arrays import xp
from jaxqn.numerics.checks import require
from jaxqn.numerics.pytrees import pytree_dataclass, static
from jaxqn.steps.rule import LinePoint, LineSearchState

# Enough to cross the exponent range of float64 at the rates below.
_MAX_TRIALS = 60
_LARGEST_GROWTH = 100


class Line(NamedTuple):
    """What a search knows besides its samples."""

    slope: Array  # at length 0
    linear: Array  # the change that this slope predicts for the sample, after any projection
    noise: Array
    unmoved: Array  # the sample is indistinguishable from length 0
    contact: Any = xp.inf  # the length at which the path first bends at a bound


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

    descends = True  # If not, the method is a pure iteration, and the solver adds no step to it.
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

    def review(self, search: LineSearchState, sample: LinePoint, line: Line) -> LineSearchState:
        """Judge a trial, and either end the search or choose its next length."""
        trial = LineTrial(*sample, line.slope, search.low.length, search.high.length)
        is_useless = line.unmoved & self.descends
        accepted = xp.asarray(self.accepts(trial), bool) & (sample.change < xp.inf) & ~is_useless
        following = xp.asarray(self.next_length(trial), sample.length.dtype)
        done = accepted | is_useless | (search.trials >= _MAX_TRIALS) | ~(following > 0)
        is_longer = following > sample.length
        return LineSearchState(
            length=xp.where(done, sample.length, following),
            low=vector.select(is_longer | accepted, sample, search.low),
            high=vector.select(is_longer, search.high, sample),
            trials=search.trials + 1,
            done=done,
            accepted=accepted,
        )


def _decreases(sample: LinePoint, line: Line, c1: Any) -> Array:
    """Armijo's test."""
    return (sample.change <= c1 * line.linear) & (sample.change < 0)


def _stop_at_contact(length: Array, previous: Array, line: Line) -> Array:
    """Try the first bound before any shorter step, so that a variable cannot creep towards it."""
    return xp.where((length < line.contact) & (line.contact < previous), line.contact, length)


def _cubic_minimum(a: LinePoint, b: LinePoint) -> Array:
    """Return the minimiser of the cubic through two samples, as a fraction of the way a to b."""
    width = b.length - a.length
    start, end, rise = a.slope * width, b.slope * width, b.change - a.change
    size = xp.maximum(xp.maximum(xp.abs(start), xp.abs(end)), xp.abs(rise))
    start, end, rise = start / size, end / size, rise / size
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    return -start / (square + xp.sqrt(square**2 - 3 * cube * start))


def _extrapolate(previous: LinePoint, latest: LinePoint) -> Array:
    """Go to where the slope, continued in a straight line, reaches zero."""
    ahead = (latest.length - previous.length) * (latest.slope / (previous.slope - latest.slope))
    steepening = latest.slope <= previous.slope
    return xp.where(
        steepening,
        10 * latest.length,
        xp.minimum(latest.length + ahead, _LARGEST_GROWTH * latest.length),
    )


def _interpolate(low: LinePoint, high: LinePoint, stuck: Array) -> Array:
    """Pick a length between two samples that bracket a minimum."""
    width = high.length - low.length
    cubic = _cubic_minimum(low, high)
    quadratic = 0.5 / (1 - (high.change - low.change) / (low.slope * width))
    # Against a steep wall the cubic retreats too little and the quadratic too much.
    fraction = xp.where(cubic <= quadratic, cubic, (cubic + quadratic) / 2)
    fraction = xp.where(high.change > low.change, fraction, cubic)
    from_origin = low.length == 0
    blind = xp.where(from_origin, 0.1, 0.5)
    fraction = xp.where((fraction > 0) & (fraction < 1), xp.maximum(fraction, 1e-4), blind)
    fraction = xp.where(stuck, xp.where(from_origin, xp.minimum(fraction, 0.1), 0.5), fraction)
    return low.length + fraction * width


def _bracket_and_zoom(
    search: LineSearchState, sample: LinePoint, line: Line, c1: Any, c2: Any
) -> LineSearchState:
    """Narrow in on a length that meets the strong Wolfe conditions."""
    decreases = _decreases(sample, line, c1)
    improves = decreases & (sample.change <= search.low.change)
    # Past a bound the path has corners, where the slope need never be small.
    levelled = (xp.abs(sample.slope) <= -c2 * line.slope) | (sample.length >= line.contact)
    overshot = sample.slope * (search.high.length - search.low.length) >= 0
    low = vector.select(improves, sample, search.low)
    high = vector.select(improves, vector.select(overshot, search.low, search.high), sample)

    bracketed = high.length < xp.inf
    width = xp.abs(high.length - low.length)
    limits = xp.finfo(width.dtype)
    in_noise = (-line.slope * width <= line.noise) & (search.trials >= 6)
    collapsed = (width <= 4 * limits.eps * low.length) | in_noise | line.unmoved
    overflows = sample.length > limits.max / _LARGEST_GROWTH
    exhausted = xp.where(bracketed, collapsed, overflows) | (search.trials >= _MAX_TRIALS)
    # The driver keeps only the last point, so settling for an earlier one takes a last trial.
    revisited = sample.length == search.low.length
    accepted = (decreases & levelled) | ((improves & exhausted) & ~line.unmoved) | revisited
    done = accepted | (exhausted & ((low.length == 0) | line.unmoved))

    def next_length() -> Array:
        slow = width > 0.66 * xp.abs(search.high.length - search.low.length)
        stuck = (search.trials >= 3) & ((low.length == 0) | (slow & (search.trials % 2 == 0)))
        guess = xp.where(
            bracketed, _interpolate(low, high, stuck), _extrapolate(search.low, sample)
        )
        guess = _stop_at_contact(guess, xp.where(low.length == 0, sample.length, 0), line)
        return xp.where(exhausted, low.length, guess)

    length = loops.replace_if(~done, next_length, sample.length, cheap=True)
    return LineSearchState(length, low, high, search.trials + 1, done, accepted & decreases)


@pytree_dataclass
class Wolfe(LineSearch):
    """Interpolating search for the strong Wolfe conditions.

    It accepts a length α once f(α) ≤ f(0) + c1·α·f′(0) and |f′(α)| ≤ c2·|f′(0)|.
    """

    c1: float = 1e-4
    c2: float = 0.9
    can_extrapolate = True

    def __post_init__(self) -> None:
        require(lambda a, b: 0 < a < b < 1, "Wolfe needs 0 < c1 < c2 < 1", self.c1, self.c2)

    def review(self, search: LineSearchState, sample: LinePoint, line: Line) -> LineSearchState:
        return _bracket_and_zoom(search, sample, line, self.c1, self.c2)


# With no method named, a step must keep a tenth of the decrease that its slope predicted. One that
# keeps less has mostly jumped from a steep wall onto a plateau. Of 40 clusters that start with two
# atoms overlapping, 12 lose an atom for good with the textbook's 1e-4, and none with this.
CAUTIOUS_WOLFE = Wolfe(c1=0.1)


@pytree_dataclass
class ExactSearch(LineSearch):
    """Find a minimum along the line, until the slope has lost three quarters of its digits."""

    can_extrapolate = True

    def review(self, search: LineSearchState, sample: LinePoint, line: Line) -> LineSearchState:
        return _bracket_and_zoom(search, sample, line, 0.0, xp.finfo(line.slope.dtype).eps ** 0.75)


@pytree_dataclass
class Backtracking(LineSearch):
    """Take the first of 1, shrink, shrink², ... that passes Armijo's test.

    With `c2`, the length must also give |f′(α)| ≤ c2·|f′(0)|. Once the slope is
    too steeply downhill for that, shorter steps cannot help, and the longest
    that passed Armijo's test is taken.
    """

    shrink: float = 0.5
    c1: float = 1e-4
    c2: float | None = None

    def __post_init__(self) -> None:
        require(lambda r: 0 < r < 1, "Backtracking needs 0 < shrink < 1", self.shrink)
        require(lambda c: 0 < c < 1, "Backtracking needs 0 < c1 < 1", self.c1)
        require(lambda a, b: a < b < 1, "Backtracking needs c1 < c2 < 1", self.c1, self.c2)

    def review(self, search: LineSearchState, sample: LinePoint, line: Line) -> LineSearchState:
        decreases = _decreases(sample, line, self.c1) & ~line.unmoved
        low = vector.select(decreases & (search.low.length == 0), sample, search.low)
        accepted, length = decreases, self.shrink * sample.length
        if self.c2 is not None:
            levelled = xp.abs(sample.slope) <= -self.c2 * line.slope
            hopeless = decreases & ~levelled & (sample.slope < 0) | line.unmoved
            revisited = sample.length == search.low.length
            accepted &= levelled | revisited | (hopeless & (low.length == sample.length))
            length = xp.where(hopeless & (low.length > 0), low.length, length)
        length = _stop_at_contact(length, sample.length, line)
        vanished = line.unmoved | (length < xp.finfo(length.dtype).eps ** 2)
        done = accepted | (vanished & (low.length == 0)) | (sample.length == search.low.length)
        length = xp.where(done, sample.length, length)
        return LineSearchState(length, low, search.high, search.trials + 1, done, accepted)


@pytree_dataclass
class FixedStep(LineSearch):
    """Take `size` times the direction, uphill or not; halve it only to keep f finite."""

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

    def first_length(self) -> Any:
        return self.first

    def review(self, search: LineSearchState, sample: LinePoint, line: Line) -> LineSearchState:
        line = line._replace(contact=xp.asarray(line.contact, sample.length.dtype))
        return self.traced_review(search, sample, line)
