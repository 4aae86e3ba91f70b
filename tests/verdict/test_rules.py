"""The rules of the verdict, on tables whose values are written out."""

import numpy as np
import pytest

from jaxqn.verdict import relative_tolerance
from jaxqn.verdict import table as tables
from jaxqn.verdict.full.rays import LengthGrid, next_length
from jaxqn.verdict.full.search import Side, is_one_sided, runs_off
from jaxqn.verdict.full.small_variables import secant_step
from jaxqn.verdict.table import RayBracket, RayTable

INF = np.inf


def table(lengths, changes, noise=1e-3):
    columns = (lengths, changes, [noise] * len(lengths))
    return RayTable(
        *(np.pad(np.array(c, float), (0, tables.MOST_ENTRIES - len(c))) for c in columns)
    )


@pytest.mark.parametrize(
    ("lengths", "changes", "expected"),
    [
        pytest.param([1, 4], [0, 0.5], RayBracket(0, 0, 1, 4), id="a rise"),
        pytest.param([1, 4], [-5e-4, 5e-4], RayBracket(0, 0, 4, INF), id="level within the noise"),
        pytest.param([1, 4, 16], [-1, -3, -2], RayBracket(4, -3, 4, 16), id="a dip"),
        pytest.param([1, 4, 16], [-1, -3, -9], RayBracket(16, -9, 16, INF), id="still decreasing"),
        pytest.param(
            [1, 4, 16], [-1, -3, -3], RayBracket(4, -3, 16, INF), id="the nearer of equals"
        ),
        pytest.param([1, 4], [0, INF], RayBracket(0, 0, 1, 4), id="an overflow"),
        pytest.param([1, 0.25], [2, -1], RayBracket(0.25, -1, 0.25, 1), id="going inwards"),
    ],
)
def test_the_bracket(lengths, changes, expected):
    assert tables.bracket(table(lengths, changes)) == expected


def test_a_step_that_misses_its_predicted_decrease_is_too_long():
    level = table([1], [0])
    assert tables.bracket(level, linear_decrease=1).far == 1
    assert tables.bracket(level, linear_decrease=2e-3).far == INF


@pytest.mark.parametrize(
    ("changes", "rise"), [([0.1, 2], 2), ([5e-4, -1], 0), ([0, INF], 0), ([0.1, INF], 0.1)]
)
def test_only_a_finite_change_beyond_the_noise_is_a_rise(changes, rise):
    assert tables.rise(table([1, 4], changes)) == rise


def test_the_largest_change_has_either_sign():
    values = table([1, 2, 4, 8], [1, -3, 5, INF])
    assert tables.largest_change(values) == 5
    assert tables.largest_change(values, longest=2) == 3


@pytest.mark.parametrize(
    ("change", "agrees"), [(1, True), (1.9, True), (0.4, False), (3, False), (np.nan, False)]
)
def test_a_rise_agrees_with_its_prediction_to_a_factor_of_two(change, agrees):
    assert tables.rises_as_predicted(change, 1.0) == agrees


@pytest.mark.parametrize(
    ("changes", "is_kinked"),
    [
        pytest.param([1024, 256, 64, 16, 4, 1], True, id="|x|"),
        pytest.param([2**20, 2**16, 4096, 256, 16, 1], False, id="x²"),
        pytest.param([1024, 256, 64, 16, 1, 1 / 16], False, id="Huber's loss"),
        pytest.param([4096, 256, 64, 16, 4, 1], True, id="x² + |x|"),
        pytest.param([1024, 256, 64, 0, 0, 0], False, id="too few ratios"),
    ],
)
def test_a_kink_rises_in_proportion_to_the_shortest_steps(changes, is_kinked):
    with np.errstate(all="ignore"):
        assert tables.shows_a_kink(table(0.25 ** np.arange(6), changes)) == is_kinked


@pytest.mark.parametrize(
    ("changes", "jumps"),
    [([5, 5, 0], True), ([INF, INF, 0], True), ([5, 0.3, 0.02], False), ([0.5, 0.5, 0], False)],
)
def test_a_jump_drops_from_a_large_rise_to_none(changes, jumps):
    values = table([1, 1 / 4, 1 / 16], changes)
    assert tables.shows_a_jump(values, linear_decrease=1e-4, large=1, least_decrease=0) == jumps


@pytest.mark.parametrize(
    ("lowest_change", "near", "far", "expected"),
    [
        pytest.param(0, 1, INF, 4, id="outwards"),
        pytest.param(0, 8, INF, 10, id="up to the longest"),
        pytest.param(0, 10, INF, 0, id="level to the end"),
        pytest.param(0, 0, 1, 0.25, id="inwards"),
        pytest.param(0, 0, 0.01, 0, id="risen at the shortest"),
        pytest.param(0, 1, 4, 2, id="bisection"),
        pytest.param(0, 1, 1.05, 0, id="narrow enough"),
        pytest.param(-1, 1, 4, 0, id="a decrease is found"),
    ],
)
def test_the_next_length_along_a_ray(lowest_change, near, far, expected):
    grid = LengthGrid(first=1, shortest=0.01, longest=10, stride=4, resolution=1.1)
    values = RayBracket(*np.array([0, lowest_change, near, far], float))
    with np.errstate(all="ignore"):
        assert next_length(values, grid, np.False_) == expected


@pytest.mark.parametrize(
    ("rises", "slope", "expected"),
    [
        pytest.param((0, 1, 1e-9), 0, True, id="an exponential asymptote"),
        pytest.param((0, 1, 0.3), -1e-20, True, id="a slope that still leads outwards"),
        pytest.param((0, 1, 0.3), 0, False, id="a hinge"),
        pytest.param((0, 0, 0), -1e-20, False, id="a symmetry"),
        pytest.param((1, 1, 1e-9), -1e-20, False, id="a minimum"),
    ],
)
def test_a_variable_runs_off_if_f_only_nears_its_level(rises, slope, expected):
    sides = tuple(Side(np.float64(rise), np.bool_(rise == 0), np.float64(rise)) for rise in rises)
    assert runs_off(sides, np.float64(slope), np.float64(1), eps=2e-16) == expected


@pytest.mark.parametrize(
    ("level_variation", "rise", "expected"),
    [
        pytest.param(1e-9, 1, True, id="a level side and a wall"),
        pytest.param(0.9e-3, 1.1e-3, False, id="a weak curvature on either side of the noise"),
        pytest.param(0, 0, False, id="a symmetry"),
    ],
)
def test_a_ray_is_one_sided_if_its_rise_dwarfs_the_other_side(level_variation, rise, expected):
    level = Side(np.float64(0), np.True_, np.float64(level_variation))
    other = Side(np.float64(rise), np.bool_(rise == 0), np.float64(rise))
    assert is_one_sided(level, other) == is_one_sided(other, level) == expected


def test_a_secant_step_in_the_logarithm_solves_a_logarithmic_slope():
    x, slope = np.float64(1e-16), 40 + np.log(1e-16)
    np.testing.assert_allclose(x + secant_step(x, slope, slope + 0.1, 2e-16), np.exp(-40))
    assert secant_step(x, slope, slope - 0.1, 2e-16) == 0


@pytest.mark.parametrize(("nit", "alone", "with_verdict"), [(3, 5, 2), (20, 5, 4), (500, 100, 100)])
def test_rtol_waits_for_a_fifth_of_the_iterations(nit, alone, with_verdict):
    needed = [relative_tolerance.idle_iterations_needed(np.int32(nit), v) for v in (False, True)]
    assert needed == [alone, with_verdict]


@pytest.mark.parametrize(("predicted", "expected"), [(1e-9, True), (1e-7, False), (np.nan, False)])
def test_rtol_needs_a_predicted_decrease_far_below_the_allowed_error(predicted, expected):
    assert relative_tolerance.is_slight(np.float64(predicted), np.float64(-100), 1e-6) == expected
