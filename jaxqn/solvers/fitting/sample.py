"""Choose a sample of the points, so that the search for a start stays cheap on large data.

The first sample is random. It can miss a narrow feature, so a second sample may be drawn, half of
which is the points that the first answer fits worst.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.numerics.checks import is_traced
from jaxqn.solvers.fitting.data import Data
from jaxqn.solvers.fitting.missing import take_points
from jaxqn.solvers.fitting.model import accepts_subset
from jaxqn.tracing.partition import is_array

# This many random points are enough to locate a peak as narrow as 1% of the range.
MOST_POINTS = 500
# Residuals are summed over windows of this many neighbouring points, over which a faint feature
# adds up and noise does not.
_WINDOWS = (1, 8, 64)
# A residual shows a feature, and not noise, if it is this many times the mean absolute residual.
# Normal noise reaches 6.5 times that mean once in five million points.
_FEATURE_THRESHOLD = 7


def point_count(data: Data) -> int:
    return data.y.size if data.rows is None else len(data.rows)


def at_random(data: Data, count: int) -> np.ndarray:
    """Choose points at random, since evenly spaced ones would give each frequency an alias."""
    return np.random.default_rng(0).choice(point_count(data), count, replace=False)


def worst_fitted(residuals: Array, data: Data) -> tuple[Array, Array]:
    """Return the indices of the worst-fitted points, enough to fill half of a sample.

    Also return whether the worst of them is too large to be explained by noise.
    """
    rows = residuals.reshape(-1, data.y.size)  # Complex residuals give two rows.
    rows = rows if data.rows is None else rows[:, data.rows]
    sums = [
        lax.reduce_window(rows, 0.0, lax.add, (1, w), (1, 1), "SAME") / w**0.5 for w in _WINDOWS
    ]
    scores = jnp.max(jnp.abs(jnp.concatenate(sums)), axis=0)
    largest, points = lax.top_k(scores, MOST_POINTS // 2)
    return points, largest[0] > _FEATURE_THRESHOLD * jnp.mean(jnp.abs(rows))


def _on_the_whole_grid(leaf: Any, shape: tuple[int, ...], library: Any) -> Any:
    """Broadcast an axis of a grid, such as a column of coordinates, to a value per point."""
    if not is_array(leaf):
        return leaf
    is_an_axis = leaf.ndim == len(shape) > 1 and all(
        map(lambda a, b: a in (1, b), leaf.shape, shape)
    )
    return library.broadcast_to(leaf, shape) if is_an_axis else library.asarray(leaf)


def sample(model: Callable[..., Any], ones: Array, data: Data, chosen: Any) -> Data | None:
    """Return the chosen points alone, or None if the model needs them all."""
    library: Any = jnp if is_traced((chosen, data)) else np
    shape = data.y.shape if data.rows is None else data.rows.shape
    x, y, sigma, kept = jax.tree.map(
        lambda leaf: _on_the_whole_grid(leaf, shape, library),
        (data.x, data.y, data.sigma, data.kept),
    )
    chosen = library.sort(library.asarray(chosen))
    x = take_points(x, np.broadcast_to(0, shape), chosen)
    if not accepts_subset(model, ones, x, len(chosen)):
        return None
    rows = chosen if data.rows is None else library.asarray(data.rows)[chosen]
    y, kept = take_points((y, kept), y, rows)
    if sigma is not None and np.ndim(sigma):
        sigma = library.broadcast_to(sigma, data.y.shape).ravel()[rows]
    return Data(x, y, sigma, None, kept)


def masked(data: Data, chosen: Any) -> Data:
    """Mask all but the chosen points and keep every shape, for a model that needs all of x."""
    rows = chosen if data.rows is None else jnp.asarray(data.rows)[chosen]
    kept = jnp.zeros(data.y.size, bool).at[rows].set(True).reshape(data.y.shape)
    return data._replace(kept=kept if data.kept is None else kept & data.kept)
