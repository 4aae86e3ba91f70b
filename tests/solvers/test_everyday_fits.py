"""Fits of raw data, in any units and from any start or none."""

import datetime

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import OptimizeWarning
from support import close

import jaxqn

X, Y = np.arange(1.0, 5), np.array([3, 5.1, 6.9, 9])


def line(x, a, b):
    return a * x + b


def decay(x, a, b, c):
    return a * jnp.exp(-b * x) + c


def test_a_saddle_on_a_bound_is_left(precision):
    def impedance(f, r, c):
        return r / jnp.sqrt(1 + (2 * np.pi * f * r * c) ** 2)

    f = np.geomspace(1e-3, 1e2, 6)
    fit = jaxqn.curve_fit(impedance, f, impedance(f, 4.7, 0.22), [1, 1], bounds=(0, np.inf))
    assert fit.success
    close(fit.popt, [4.7, 0.22], 1e-5)


@pytest.mark.parametrize("size", [1e-30, 1e-20, 1e-15, 1, 1e19, 1e30])
@pytest.mark.parametrize("start", ["ones", "rough"])
def test_no_size_of_data_is_out_of_range(size, start, precision):
    p0 = [1, 1] if start == "ones" else [size, 5 * size]
    fit = jaxqn.curve_fit(line, X, size * Y, p0)
    assert fit.success, fit.message
    close(np.array(fit.popt, float) / size, [1.98, 1.05], 1e-5)
    close(np.array(fit.stderr, float) / size, [0.042426, 0.11619], 1e-4)
    close(np.array(fit.fun, float) / size, [0.03, -0.09, 0.09, -0.03], 1e-4)


def test_a_compiled_fit_changes_unit_and_mends_its_derivatives():
    def stretched(t, a, tau, b):
        return a * jnp.exp(-((t / tau) ** b))

    with jax.enable_x64(False):
        t = np.array([0, 1, 2, 4, 8])
        y = 1e-25 * np.exp(-((t / 2) ** 0.5))
        fit = jax.jit(lambda y: jaxqn.curve_fit(stretched, t, y, [3e-25, 1, 1]))(y)
    assert fit.success
    close(fit.popt / np.array([1e-25, 2, 0.5]), 1, 1e-4)


def test_integers_beyond_32_bits(precision):
    n, y = 10**9 * np.arange(1, 6), np.arange(3, 12, 2)
    fit = jaxqn.curve_fit(lambda x, a, b: line(x["n"] / 1e9, a, b), {"n": n}, y, [1, 0])
    result = jaxqn.least_squares(lambda p, n: line(n / 1e9, *p) - y, [1, 0], (n,))
    close([fit.popt, result.x], [[2, 1]] * 2, 1e-5)


@pytest.mark.parametrize("offset", [1e2, 1e3, 1e4, 3e4, 1e5, 3e5, 1e6, 1e7])
def test_a_line_far_from_the_origin_is_right_or_says_why_not(offset):
    with jax.enable_x64(False):
        fit = jaxqn.curve_fit(line, offset + X, Y, [1, 1])
    assert abs(fit.popt[0] / 1.98 - 1) < 0.01 if fit.success else "Centre x" in fit.message, fit
    assert fit.success or offset > 1e4


def test_offsets_that_float32_cannot_resolve():
    with jax.enable_x64(False):
        assert "Centre" in jaxqn.curve_fit(line, X, 1e9 + Y, [1, 1]).message
        shifted = jaxqn.curve_fit(lambda x, a, b: line(x - 1e9, a, b), 1e9 + 99 * X, Y, [1, 1])
        assert not shifted.success
        assert jaxqn.curve_fit(line, 2017 + X, Y, [1, 1]).success
        with pytest.raises(ValueError, match="Subtract its offset"):
            jaxqn.least_squares(lambda a, x: x - a, 0.0, (1e9 + X,), maxiter=0)


def test_errors_of_a_parameter_whose_bounds_are_equal(precision):
    bounds = jaxqn.Bounds([-9, 1], [9, 1])
    fit = jaxqn.curve_fit(line, X + 4, [11.1, 12.9, 15.1, 16.9], [1, 1], bounds=bounds)
    close(fit.stderr, [0.00873, 0], 1e-5)
    close(fit.pcov[1], 0)


def test_omitted_points_never_reach_the_model(precision):
    x, y = np.arange(6), [np.nan, 1, np.nan, np.nan, 4, 5]
    fit = jaxqn.curve_fit(lambda x, a, b: a + b * (x - x.mean()), x, y, [1, 1], nan_policy="omit")
    close(fit.popt, [10 / 3, 1], 1e-5)
    chex.assert_shape(fit.fun, (6,))
    # A model that holds all the points itself gets them masked.
    fit = jaxqn.curve_fit(lambda t, a: a * (t + x), x, y, [1], nan_policy="omit")
    close(fit.popt, [0.5], 1e-5)


DATES = np.array(["2024-02-28", "2024-02-29T12", "NaT", "2024-03-03"], "datetime64[h]")


@pytest.mark.parametrize(
    "x",
    [
        DATES,
        DATES.astype("datetime64[ns]"),
        DATES.tolist(),
        DATES - DATES[0],
        pd.Series(DATES),
        pd.DatetimeIndex(DATES).tz_localize("UTC").tz_convert("Asia/Tokyo"),
        pd.Series(DATES - DATES[0]),
        [datetime.timedelta(days) for days in (0, 1.5, 2, 4)],
    ],
)
def test_dates_and_durations_are_days(x, precision):
    close(jaxqn.curve_fit(line, x, [1, 4, 5, 9], [1, 1], nan_policy="omit").popt, [2, 1], 1e-5)


def test_dates_in_a_frame_and_a_missing_one():
    frame = pd.DataFrame({"day": DATES, "y": [1, 4, 5, 9]})
    for x, model in [
        (dict(frame), lambda x, *p: line(x["day"], *p)),
        (frame, lambda x, *p: line(x[:, 0], *p)),
    ]:
        close(jaxqn.curve_fit(model, x, frame["y"], [1, 1], nan_policy="omit").popt, [2, 1])
    with pytest.raises(ValueError, match=r"NaN at index \[2\]"):
        jaxqn.curve_fit(line, DATES, Y, [1, 1])


def test_unpacking_a_failed_fit_warns():
    fit = jaxqn.curve_fit(decay, X, Y, [1, 1, 1], maxiter=1)
    with pytest.warns(OptimizeWarning, match="iteration limit"):
        _, _ = fit
    close(fit.p0, 1)


def test_an_implicit_curve():
    angles = np.arange(5)
    points = np.array([1 + 2 * np.cos(angles), 2 * np.sin(angles)])
    fit = jaxqn.curve_fit(lambda p, c, r: jnp.hypot(p[0] - c, p[1]) - r, points, 0, [0, 1])
    close(fit.popt, [1, 2])


def test_no_start_for_a_decay(precision):
    fit = jaxqn.curve_fit(decay, np.arange(0, 11, 2), [3100, 1740, 990, 590, 360, 240])
    assert fit.success
    close(fit.popt / np.array([3008.2, 0.30122, 91.90]), 1, 1e-4)
    close(fit.p0 / fit.popt, 1, 0.1)


@pytest.mark.thorough
def test_no_start_within_bounds_under_vmap():
    def solve(y):
        return jaxqn.curve_fit(lambda x, a, w: a * jnp.sin(w * x), x, y, bounds=([0, 4], [5, 8]))

    x, frequencies = np.linspace(0, 5, 50), np.array([5.8, 7.7])
    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(solve))(2 * np.sin(frequencies[:, None] * x))
    close(fits.popt, [[2, 5.8], [2, 7.7]], 1e-4)


@pytest.mark.thorough
def test_no_start_for_two_peaks_in_many_points_and_si_units():
    def peaks(x, a, m, s, b, n, t):
        return a * jnp.exp(-(((x - m) / s) ** 2)) + b * jnp.exp(-(((x - n) / t) ** 2))

    x = np.linspace(4e-7, 7e-7, 3000)
    y = peaks(x, 2e-12, 4.9e-7, 8e-9, 1e-12, 6.1e-7, 2e-8)
    fit = jaxqn.curve_fit(peaks, x, y)
    assert fit.success and fit.cost < 1e-20 * np.sum(y**2)


@pytest.mark.thorough
def test_no_start_for_a_narrow_peak_among_many_points(precision):
    def peak(x, height, centre, width, floor):
        return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + floor

    x, noise = np.linspace(0, 1000, 50_000), np.random.default_rng(0).normal(0, 0.1, 50_000)
    fit = jaxqn.curve_fit(peak, x, np.asarray(peak(x, 4, 731.3, 0.15, 1)) + noise)
    assert fit.success
    np.testing.assert_allclose(abs(fit.popt), [4, 731.3, 0.15, 1], atol=0.1)


@pytest.mark.thorough
def test_no_start_for_a_star_in_an_image():
    def star(grid, height, row, column, width, sky):
        return height * jnp.exp(-((grid[0] - row) ** 2 + (grid[1] - column) ** 2) / width**2) + sky

    grid, noise = tuple(np.ogrid[:300, :300]), np.random.default_rng(0).normal(0, 1, (300, 300))
    fit = jaxqn.curve_fit(star, grid, np.asarray(star(grid, 20, 211.4, 57.8, 2, 100)) + noise)
    assert fit.success
    np.testing.assert_allclose(abs(fit.popt[1:]), [211.4, 57.8, 2, 100], atol=0.2)


def test_float32_data_on_the_host_with_x64_on():
    x, p0 = np.linspace(0, 1, 20, dtype="float32"), np.ones(2, "float32")
    fit = jaxqn.curve_fit(lambda x, a, b: a * jnp.exp(b * x), x, 2 * np.exp(-x), p0, compiled=False)
    assert fit.success and fit.popt.dtype == "float32"
    close(fit.popt, [2, -1], 1e-5)
