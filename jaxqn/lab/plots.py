"""Plots of solves and fits. Each returns its matplotlib axes, and can draw on given ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqn.inference.profile import Profile
from jaxqn.lab.region import draw_region
from jaxqn.lab.traces import recorded
from jaxqn.loop.monitor import History
from jaxqn.results.parameter_table import flattened
from jaxqn.results.result import Result
from jaxqn.solvers.curve_fit import Fit
from jaxqn.solvers.fitting.data import as_floats
from jaxqn.solvers.fitting.model import predict

Results = Result | Sequence[Result] | Mapping[str, Result | History]


def pyplot() -> Any:
    """Import pyplot only when a plot is drawn, because matplotlib is an optional dependency."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot


def _axes(ax: Any) -> Any:
    return pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def _histories(results: Results) -> list[tuple[str, History]]:
    """Return each history with its label, which is the method's name unless a dict gives one."""
    if isinstance(results, Mapping):
        return [(label, recorded(result)) for label, result in results.items()]
    return [
        (r.method, recorded(r)) for r in ([results] if isinstance(results, Result) else results)
    ]


def _style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": ("-", "--", ":")[index // 10 % 3]}


def _legend(ax: Any, lines: list[Any], labels: list[str]) -> None:
    """Add a legend that shows each label literally, even if it has a $ or begins with _."""
    legend = ax.legend(lines, [""] * len(lines), fontsize="small", ncols=1 + len(lines) // 9)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)


def plot_convergence(results: Results, minimum: float | None = None, *, ax: Any = None) -> Any:
    """Plot the gradient norm, or f − `minimum`, against the iteration on a logarithmic scale.

    That scale cannot show a value of zero, so such a value is drawn at the bottom of the plot.

    Args:
        results: A result of a solve with `history=True`, a list of such results, or a dict from
            labels to results or histories.
        minimum: The least value of f. If it is given, the plot shows how far f is above it.
        ax: The matplotlib axes to draw on. Without them, a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jaxqn, matplotlib.pyplot as plt
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, history=True)
        >>> ax = jaxqn.lab.plot_convergence(result)
        >>> ax.get_ylabel()
        'gradient norm'
        >>> plt.close(ax.figure)
    """
    ax, histories = _axes(ax), _histories(results)
    curves = [h.grad_norm if minimum is None else h.fun - minimum for _, h in histories]
    positive = np.concatenate([curve[curve > 0] for curve in curves] + [np.ones(1)])
    lines = [
        ax.semilogy(
            np.maximum(curve, positive.min() / 10),
            marker="." if len(curve) < 60 else "",
            **_style(i),
        )[0]
        for i, curve in enumerate(curves)
    ]
    ax.set(xlabel="iteration", ylabel="gradient norm" if minimum is None else "f − minimum")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    _legend(ax, lines, [label for label, _ in histories])
    return ax


def plot_paths(
    fun: Callable[..., Any],
    results: Results,
    args: tuple = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    ax: Any = None,
) -> Any:
    """Draw the iterates on a contour map of a function of two variables.

    A dot marks the start of each path, and a star marks its end.

    Args:
        fun: The function `fun(x, *args)`, where x is a vector of length 2.
        results: A result of a solve with `history=True`, a list of such results, or a dict from
            labels to results or histories.
        args: Extra arguments of `fun`.
        bounds: Bounds, as for `minimize`. The region outside them is shaded.
        constraints: Constraints, as for `minimize`. The region that an inequality rules out is
            shaded, and an equality is drawn as a dashed curve.
        ax: The matplotlib axes to draw on. Without them, a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jaxqn, matplotlib.pyplot as plt
        >>> problem = jaxqn.lab.problem("quadratic")
        >>> result = jaxqn.minimize(problem.fun, problem.x0, history=True)
        >>> ax = jaxqn.lab.plot_paths(problem.fun, result)
        >>> ax.get_xlabel()
        'x[0]'
        >>> plt.close(ax.figure)
    """
    histories = _histories(results)
    points = np.concatenate([history.x for _, history in histories])
    if points.shape[1] != 2:
        raise ValueError(f"A contour map needs 2 variables; these results have {points.shape[1]}.")
    ax, points = _axes(ax), points[np.isfinite(points).all(axis=1)]
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.15 * np.where(high > low, high - low, max(np.max(high - low), 1))
    grid = np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, 200).T), axis=-1)
    heights = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda x: fun(x, *args))))(grid))
    # The contour levels are quantiles of f, so they show a narrow valley as well as its steep
    # sides.
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.04, 0.98, 18) ** 2))
    ax.contour(
        grid[..., 0], grid[..., 1], heights, levels, colors="0.75", linewidths=0.7, linestyles="-"
    )
    draw_region(ax, grid, bounds, constraints)
    lines = [
        ax.plot(*h.x.T, marker=".", linewidth=1.2, **_style(i))[0]
        for i, (_, h) in enumerate(histories)
    ]
    for _, history in histories:
        ax.plot(*history.x[0], "ko", *history.x[-1], "k*", markersize=7)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    _legend(ax, lines, [label for label, _ in histories])
    return ax


def plot_profiles(costs: Mapping[str, Sequence[float]], *, ax: Any = None) -> Any:
    """Plot the performance profiles of several solvers.

        ρ(τ) = the fraction of problems on which a solver's cost is at most τ times the least cost

    So ρ(1) shows how often a solver is the best, and ρ at the far right how often it succeeds.

    Args:
        costs: A dict from each solver's name to its cost on each problem, such as a time or a
            count of evaluations. The cost of a failure is infinite, NaN or None.
        ax: The matplotlib axes to draw on. Without them, a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jaxqn, matplotlib.pyplot as plt
        >>> ax = jaxqn.lab.plot_profiles({"fast": [1, None], "slow": [4, 9]})
        >>> [float(line.get_ydata()[-1]) for line in ax.get_lines()]
        [0.5, 1.0]
        >>> plt.close(ax.figure)

    References:
        Dolan and Moré, Benchmarking optimization software with performance profiles,
        Mathematical Programming 91, 2002.
    """
    if len({len(row) for row in costs.values()}) != 1:
        raise ValueError("Give every solver one cost for each problem, with None for a failure.")
    table = np.array(list(costs.values()), float)
    if np.any(table <= 0):
        raise ValueError("Costs must be positive, since a profile divides by the least.")
    solved = np.isfinite(table)
    best = np.where(solved, table, np.inf).min(axis=0)
    ratios = [np.sort(row[ok] / best[ok]) for row, ok in zip(table, solved, strict=True)]
    end, ax, lines = 2 * np.concatenate([[1], *ratios]).max(), _axes(ax), []
    for i, row in enumerate(ratios):
        fractions = np.r_[0 : len(row) + 1, len(row)] / table.shape[1]
        lines += ax.step(np.r_[1, row, end], fractions, where="post", **_style(i))
    ax.set_xscale("log", base=2)
    ax.set(
        xlabel="cost, relative to the best solver",
        ylabel="share of problems solved",
        xlim=(1, end),
        ylim=(0, 1.02),
    )
    ax.grid(alpha=0.3)
    _legend(ax, lines, list(costs))
    return ax


def plot_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    fit: Fit,
    *,
    sigma: Any = None,
    axes: Any = None,
) -> Any:
    """Plot the data with the fitted curve, and the residuals below them.

    Args:
        model: The model that was passed to `curve_fit`.
        xdata: The vector of x values.
        ydata: The vector of y values, of the same length.
        fit: What `curve_fit` returned.
        sigma: The standard deviations of `ydata`, or its covariance matrix, for the error bars.
        axes: The upper and the lower axes to draw on. Without them, a new figure is made.

    Returns:
        The upper and the lower axes.

    Examples:
        >>> import jaxqn, matplotlib.pyplot as plt
        >>> model, x, y = lambda x, a: a * x, [1.0, 2.0, 3.0], [2.1, 3.9, 6.0]
        >>> fit = jaxqn.curve_fit(model, x, y, p0=[1.0])
        >>> above, below = jaxqn.lab.plot_fit(model, x, y, fit)
        >>> below.get_ylabel()
        'data − fit'
        >>> plt.close(above.figure)
    """
    x, y = (np.asarray(as_floats(*named), float) for named in (("xdata", xdata), ("ydata", ydata)))
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"xdata and ydata must be vectors of one length; got {x.shape}, {y.shape}."
        )
    if np.ndim(sigma) == 2:
        sigma = np.sqrt(np.diagonal(sigma))
    if axes is None:
        axes = pyplot().subplots(
            2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 4.8), layout="constrained"
        )[1]
    above, below = axes
    fine = np.linspace(np.nanmin(x), np.nanmax(x), 400)
    above.errorbar(x, y, sigma, fmt="o", markersize=4, label="data")
    above.plot(fine, np.broadcast_to(predict(model, fine, fit.popt), fine.shape), label="fit")
    above.set(ylabel="y")
    above.legend()
    below.axhline(0, color="C1")
    below.errorbar(x, y - np.asarray(predict(model, x, fit.popt)), sigma, fmt="o", markersize=4)
    below.set(xlabel="x", ylabel="data − fit")
    return axes


def plot_likelihood(profile: Profile, *, axes: Any = None) -> Any:
    """Plot the profile likelihood of each parameter, with its confidence interval.

    Each plot also shows the parabola ½ (x − x̂)² / σ² that the standard error σ of the estimate x̂
    implies. Where the two curves differ, the standard error is a poor guide to the interval.

    Args:
        profile: What `profile` or `profile_fit` returned.
        axes: One set of axes for each parameter. Without them, a new figure is made.

    Returns:
        The axes, one for each parameter.

    Examples:
        >>> import jaxqn, matplotlib.pyplot as plt
        >>> profile = jaxqn.profile(lambda p: (p["mean"] - 3) ** 2 / 2, {"mean": 3.0})
        >>> (ax,) = jaxqn.lab.plot_likelihood(profile)
        >>> ax.get_xlabel()
        'mean'
        >>> plt.close(ax.figure)
    """
    count, threshold = len(profile.names), float(profile.threshold)
    if axes is None:
        columns = min(count, 4)
        rows = -(-count // columns)
        axes = (
            pyplot()
            .subplots(
                rows,
                columns,
                figsize=(3 * columns, 2.6 * rows),
                sharey=True,
                squeeze=False,
                layout="constrained",
            )[1]
            .ravel()
        )
        for unused in axes[count:]:
            unused.remove()
    centres, lower, upper = map(flattened, (profile.x, profile.lower, profile.upper))
    for k, (ax, name) in enumerate(zip(axes, profile.names, strict=False)):
        points, rises = np.asarray(profile.points[k]), np.asarray(profile.rises[k])
        # Where an interval has no end, the profile's points span many powers of ten. Distant points
        # are left out, because they would make the rest too small to see.
        ends = np.array([lower[k], upper[k]])
        width = np.max(np.abs(ends - centres[k]), where=np.isfinite(ends), initial=0) or np.inf
        shown = np.isfinite(rises) & (np.abs(points - centres[k]) <= 10 * width)
        ax.plot(points[shown], rises[shown], marker=".", label="profile")
        if 0 < (variance := float(profile.cov[k, k])) < np.inf:
            fine = np.linspace(points[shown].min(), points[shown].max(), 100)
            ax.plot(fine, (fine - centres[k]) ** 2 / variance / 2, ":", label="from stderr")
        ax.axhline(threshold, color="0.5", linewidth=0.8)
        for end in ends[np.isfinite(ends)]:
            ax.axvline(end, color="0.5", linewidth=0.8)
        ax.set_xlabel(name, parse_math=False)
        ax.set_ylim(-0.1 * threshold, 2 * threshold)
    axes[0].set_ylabel("rise in −log L")
    axes[0].legend(fontsize="small")
    return axes[:count]
