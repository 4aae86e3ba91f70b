"""The secant update formulas; `jaxqn.updates` describes their conventions."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqn.numerics.arrays import xp
from jaxqn.numerics.linalg import matmul, plus_outer_products
from jaxqn.numerics.vector import dot


def _weighted_correction(matrix: Array, miss: Array, c: Array, probe: Array) -> Array:
    """Add the symmetric matrix, least in a norm weighted by c, that maps `probe` to `miss`."""
    c = c / dot(c, probe)
    u = miss - dot(miss, probe) / 2 * c
    return plus_outer_products(matrix, 1, [(1, u, c), (1, c, u)])


def _rank_one(u: Array, denominator: Array, weight: ArrayLike = 1) -> tuple[Any, Array, Array]:
    """Return the term weight·uuᵀ/denominator, scaling first so that float32 does not underflow."""
    w = u / xp.sqrt(xp.abs(denominator))
    return weight * xp.sign(denominator), w, w


def _broyden_class(
    matrix: Array, s: Array, y: Array, image: Array, weight: ArrayLike, shrink: ArrayLike = 1.0
) -> Array:
    """Return [H − Hy yᵀH/yᵀHy + weight (yᵀHy) vvᵀ]/shrink + ssᵀ/sᵀy, given image = Hy."""
    sy, yhy = dot(s, y), dot(y, image)
    v = s * (yhy / sy) - image
    terms = [_rank_one(image, yhy, -1 / shrink), _rank_one(v, yhy, weight / shrink)]
    return plus_outer_products(matrix, 1 / shrink, [*terms, _rank_one(s, sy)])


def _model_curvature(inverse: Array, s: Array, given: Array | None) -> Array:
    return dot(s, xp.linalg.solve(inverse, s)) if given is None else given


def bfgs_inverse(inverse: Array, s: Array, y: Array) -> Array:
    """Broyden, Fletcher, Goldfarb and Shanno's update of H."""
    return _weighted_correction(inverse, s - matmul(inverse, y), s, y)


def dfp_inverse(inverse: Array, s: Array, y: Array) -> Array:
    """Davidon, Fletcher and Powell's update of H."""
    return _broyden_class(inverse, s, y, matmul(inverse, y), 0.0)


def bfgs_hessian(hessian: Array, s: Array, y: Array) -> Array:
    """The BFGS update of B: DFP's formula with s and y exchanged."""
    return dfp_inverse(hessian, y, s)


def dfp_hessian(hessian: Array, s: Array, y: Array) -> Array:
    """The DFP update of B: BFGS's formula with s and y exchanged."""
    return bfgs_inverse(hessian, y, s)


def sr1_inverse(inverse: Array, s: Array, y: Array) -> Array:
    """The symmetric rank-one update of H, skipped when its denominator nearly vanishes."""
    miss = s - matmul(inverse, y)
    denominator = dot(miss, y)
    # Judged against the terms of the sum, which is free of units, unlike ‖miss‖‖y‖.
    safe = xp.abs(denominator) > xp.finfo(s.dtype).eps ** 0.5 * dot(xp.abs(miss), xp.abs(y))
    term = _rank_one(xp.where(safe, miss, 0), xp.where(safe, denominator, 1))
    return plus_outer_products(inverse, 1, [term])


def sr1_hessian(hessian: Array, s: Array, y: Array) -> Array:
    """The symmetric rank-one update of B, which is its own dual."""
    return sr1_inverse(hessian, y, s)


def broyden_hessian(hessian: Array, s: Array, y: Array, phi: ArrayLike) -> Array:
    """Return (1 − φ) B_BFGS + φ B_DFP."""
    return _broyden_class(hessian, y, s, matmul(hessian, s), phi)


def _inverse_weight(phi: ArrayLike, a: Array) -> Array:
    """Convert φ to the weight of the inverse form, where a = (sᵀBs)(yᵀHy)/(sᵀy)² − 1."""
    return (1 - phi) / (1 + a * phi)


def _ratios(s: Array, y: Array, image: Array, sbs: Array) -> tuple[Array, Array, Array]:
    """Return h = yᵀHy/sᵀy, b = sᵀBs/sᵀy and a = bh − 1, which is never negative."""
    h, b = dot(y, image) / dot(s, y), sbs / dot(s, y)
    return h, b, xp.maximum(b * h - 1, 0)


def broyden_inverse(
    inverse: Array, s: Array, y: Array, phi: ArrayLike, *, sbs: Array | None = None
) -> Array:
    """Return the inverse of `broyden_hessian`'s result.

    `sbs` is sᵀBs. After a step s = −αHg it equals −α sᵀg; if it is not given,
    it costs a linear solve.
    """
    image = matmul(inverse, y)
    _, _, a = _ratios(s, y, image, _model_curvature(inverse, s, sbs))
    return _broyden_class(inverse, s, y, image, _inverse_weight(phi, a))


def greenstadt_inverse(
    inverse: Array, s: Array, y: Array, weight: str | Array = "identity"
) -> Array:
    """Greenstadt's least change to H in the norm weighted by a matrix M.

    `weight` is M, or "identity", "previous" (M = H) or "next" (M = H⁺, which is
    BFGS). Only the last is sure to keep H positive definite.
    """
    image = matmul(inverse, y)
    if isinstance(weight, str):
        named = {"identity": y, "previous": image, "next": s}
        if weight not in named:
            raise ValueError(f"weight must be a matrix or one of {list(named)}; got {weight!r}.")
        c = named[weight]
    else:
        c = matmul(xp.asarray(weight, y.dtype), y)
    return _weighted_correction(inverse, s - image, c, y)


def ssbfgs_inverse(inverse: Array, s: Array, y: Array, *, sbs: Array | None = None) -> Array:
    """Self-scaled BFGS: enlarge H first if the step showed it to be too small."""
    image = matmul(inverse, y)
    _, b, _ = _ratios(s, y, image, _model_curvature(inverse, s, sbs))
    return _broyden_class(inverse, s, y, image, 1.0, xp.minimum(1, 1 / b))


def _self_scaling(h: Array, b: Array, a: Array, n: int) -> tuple[Array, Array]:
    """Return self-scaled Broyden's weight of the inverse form, and its scale τ."""
    # With a = 0, s is parallel to Hy and all members of the class agree.
    distinct = a > 16 * xp.finfo(a.dtype).eps
    # h(1 − √(a/(1 + a))), rearranged so that a large a does not cancel.
    rho = xp.minimum(1, h / ((1 + a) * (1 + xp.sqrt(a / (1 + a)))))
    theta = xp.maximum((rho - 1) / xp.where(distinct, a, 1), xp.minimum(1 / rho, (1 - b) / b))
    theta = xp.where(distinct, theta, 0)
    sigma = 1 + a * theta
    p = xp.abs(sigma) ** (1 / (1 - n)) if n > 1 else 1.0
    q = xp.minimum(1, 1 / b)
    tau = xp.where(theta <= 0, xp.minimum(q * p, sigma), q * xp.minimum(p, 1 / theta))
    return _inverse_weight(theta, a), tau


def ssbroyden_inverse(inverse: Array, s: Array, y: Array, *, sbs: Array | None = None) -> Array:
    """Self-scaled Broyden, which picks both the scale τ and the class member θ at each step."""
    image = matmul(inverse, y)
    ratios = _ratios(s, y, image, _model_curvature(inverse, s, sbs))
    return _broyden_class(inverse, s, y, image, *_self_scaling(*ratios, len(s)))


def ssbroyden_root(root: Array, s: Array, y: Array, scaled: Array) -> Array:
    """The same update of H = ZZᵀ, as one of Z. `scaled` is Z⁻¹s.

    In Z's own variables H is the identity, and changes only in the plane of s and y. If `scaled`
    is wrong, as after a step that a bound has bent, the result still maps y to s.
    """
    sy, along = dot(s, y), matmul(y, root)
    length = xp.sqrt(dot(along, along))
    along, h = along / length, length / sy * length
    across = (scaled - dot(scaled, along) * along) * (h / length)
    a, image = dot(across, across), matmul(root, along)
    weight, tau = _self_scaling(h, (1 + a) / h, a, len(s))
    shrink, stretch = tau**-0.5, weight / (1 + xp.sqrt(xp.maximum(1 + weight * a, 0)))
    terms = [
        (1, s / xp.sqrt(sy) - shrink * image, along),
        (shrink * stretch, s * (h / length) - image, across),
    ]
    return plus_outer_products(root, shrink, terms)


def broyden_jacobian(jacobian: Array, s: Array, y: Array) -> Array:
    """Broyden's update for equations: the least change to J for which J⁺s = y."""
    return jacobian + xp.outer(y - matmul(jacobian, s), s / dot(s, s))
