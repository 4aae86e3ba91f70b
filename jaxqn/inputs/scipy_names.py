"""Translate SciPy's names for methods and options.

A method becomes the nearest one of ours, or the default. An option becomes a keyword of the solver
or a field of the method. Failing that, it is ignored silently, ignored with a warning, or refused.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jaxqn.numerics.checks import warn
from jaxqn.task.task import Kind

DEFAULT = "default"
METHODS = {
    Kind.MINIMIZE: {
        **dict.fromkeys(["l-bfgs", "l-bfgs-b", "cg", "tnc"], "lbfgs"),
        "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",  # This is jax.scipy's name.
        **dict.fromkeys(["trust-exact", "dogleg"], "trust-region"),
        **dict.fromkeys(["trust-ncg", "trust-krylov"], "newton-cg"),
        **dict.fromkeys(
            ["nelder-mead", "powell", "cobyla", "cobyqa", "slsqp", "trust-constr"], DEFAULT
        ),
    },
    Kind.LEAST_SQUARES: dict.fromkeys(["trf", "dogbox"], DEFAULT),
    Kind.ROOT: {
        **dict.fromkeys(["hybr", "lm", "krylov", "df-sane"], DEFAULT),
        **dict.fromkeys(["broyden1", "broyden2"], "broyden"),
        **dict.fromkeys(["linearmixing", "diagbroyden", "excitingmixing"], DEFAULT),
    },
}
# For these methods, SciPy's `tol` bounds a step or a relative change, and not the gradient or the
# residual. A solve to working precision meets such a tolerance, so we ignore it.
_WITH_ANOTHER_TOL = {
    Kind.MINIMIZE: "nelder-mead powell cobyla cobyqa slsqp",
    Kind.LEAST_SQUARES: "",
    Kind.ROOT: "hybr lm krylov df-sane broyden1 broyden2 linearmixing diagbroyden excitingmixing",
}
# These options become fields of the method object.
FIELDS = {
    "maxcor": "memory",
    "hess_inv0": "initial_hess_inv",
    "initial_trust_radius": "initial_radius",
}
# These options become keywords of the solver.
KEYWORDS = {
    "gtol": "tol",
    "maxiter": "maxiter",
    "maxfev": "max_nfev",
    "maxfun": "max_nfev",
    "max_nfev": "max_nfev",
    "disp": "disp",
    "verbose": "disp",
    "return_all": "history",
}

# These options are accepted and have no effect. Each key gives the reason.
_WITHOUT_EFFECT = {
    "a solve to working precision meets them": """
        xtol xatol xrtol fatol accuracy barrier_tol catol feasibility_tol f_target
    """,
    "autodiff needs no differences": "eps epsfcn diff_step finite_diff_rel_step workers band",
    "the solvers find the scales": "x_scale diag scale offset rescale",
    "they steer SciPy's own algorithms": """
        factor tr_solver tr_options max_trust_radius eta inexact subproblem_maxiter maxCGit stepmx
        minfev mesg_num iprint adaptive initial_simplex direc rhobeg initial_tr_radius
        final_tr_radius initial_constr_penalty initial_barrier_parameter initial_barrier_tolerance
        factorization_method sparse_jacobian jac_options tol_norm fnorm sigma_0 sigma_eps M
        eta_strategy initial_trust_radius
    """,
}
NAMES_WITHOUT_EFFECT = frozenset(" ".join(_WITHOUT_EFFECT.values()).split())
# We ignore these options of jax.scipy.optimize.minimize, and warn the caller that we do.
_IGNORED_WITH_WARNING = ("line_search_maxiter", "maxls", "ftol", "maxgrad")
# Setting one of these options is an error. Each value says what to do instead.
_REFUSED = {
    "col_deriv": "return the Jacobian with a row for each residual",
    "nit": "pass maxiter= with tol=0",
}


def read_options(options: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split `options=` into keywords of the entry point, and what is left for the method."""
    keywords, rest = {}, {}
    given = {
        name: value
        for name, value in (options or {}).items()
        if value is not None or name not in {*KEYWORDS, *_IGNORED_WITH_WARNING, *_REFUSED, "tol"}
    }
    for name, value in given.items():
        if name in _REFUSED and value:
            raise ValueError(f"jaxqn does not take the option {name!r}; {_REFUSED[name]}.")
        if name in KEYWORDS:
            keywords[KEYWORDS[name]] = value
        elif name not in (*_IGNORED_WITH_WARNING, *_REFUSED):
            rest[name] = value
    if ignored := [name for name in _IGNORED_WITH_WARNING if name in given]:
        warn(f"jaxqn ignores the options {ignored}; use rtol and maxiter.")
    return keywords, rest


def tol_has_another_meaning(method: Any, kind: Kind) -> bool:
    """Tell whether `tol` means something else to SciPy for this method than it does to us."""
    name = method.lower().replace("_", "-") if isinstance(method, str) else None
    return name in _WITH_ANOTHER_TOL[kind].split()


def has_no_effect(name: str) -> bool:
    return name in NAMES_WITHOUT_EFFECT


def fit_keywords(caller: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """Translate the keywords that SciPy's `least_squares` and `curve_fit` have and we do not."""
    translated = {}
    for name, value in keywords.items():
        if name in _REFUSED and value:
            raise ValueError(f"{caller} does not take {name}=; {_REFUSED[name]}.")
        # SciPy scales the gtol of a fit, so it is not a bound on the gradient itself.
        if not (has_no_effect(name) or name in ("ftol", "gtol", *_REFUSED)):
            translated[KEYWORDS.get(name, name) if name != "return_all" else name] = value
    return translated


def takes(function: Callable[..., Any], count: int, keywords: Mapping[str, Any]) -> bool:
    """Tell whether a function can be called with this many positional arguments."""
    try:
        inspect.signature(function).bind(*[None] * count, **keywords)
    except (TypeError, ValueError):
        return False
    return True
