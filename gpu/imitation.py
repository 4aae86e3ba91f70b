"""Make a CPU run the programs that a GPU would get, with a GPU's rounding of matrix products."""

import jax
import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir

_FULL_PRECISION = (lax.Precision.HIGHEST,) * 2


def _with_tf32(usual_rule):
    def rule(context, left, right, *, precision, dimension_numbers, **settings):
        # A product with a vector stays in float32 on a GPU too.
        are_matrices = all(
            array.ndim > len(contracted) + len(batch)
            for array, contracted, batch in zip(context.avals_in, *dimension_numbers, strict=True)
        )
        settings["dimension_numbers"] = dimension_numbers
        is_float32 = context.avals_out[0].dtype == jnp.float32
        if precision == _FULL_PRECISION or not (are_matrices and is_float32):
            return usual_rule(context, left, right, precision=precision, **settings)

        def rounded_product(*factors):
            factors = (lax.reduce_precision(factor, 8, 10) for factor in factors)
            return lax.dot_general_p.bind(*factors, precision=_FULL_PRECISION, **settings)

        return mlir.lower_fun(rounded_product, multiple_results=False)(context, left, right)

    return rule


def imitate_a_gpu():
    """Change this process for good. Call it before anything is compiled."""
    rules = mlir._lowerings | mlir._platform_specific_lowerings["cpu"]
    mlir.register_lowering(lax.dot_general_p, _with_tf32(rules[lax.dot_general_p].rule), "cpu")
    jax.default_backend = lambda: "gpu"
