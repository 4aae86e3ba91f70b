"""The settings of JAX under which the library's code and the user's are traced.

If the user has asked for strict promotion of ranks or dtypes, that applies to the user's code
alone. Like `jax.scipy`, the library's code runs under the usual rules.

Both get full precision in matrix products, unless the user has set `jax_default_matmul_precision`.
By default a GPU rounds the float32 factors of a product of matrices to 10 bits (TF32), and a TPU to
7. Batching the columns of a Jacobian turns each matrix-vector product in the user's function into
such a product. So even a function with accurate values would get derivatives with only three
digits.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxqn.numerics import lockstep


@contextlib.contextmanager
def rules(rank_promotion: Any, dtype_promotion: Any) -> Iterator[None]:
    """Trace with these rules of promotion, and with precise matrix products."""
    with (
        # What is traced here may be cached and used elsewhere, so it must not read the flag by
        # which an enclosing loop marks the active members of a batch.
        lockstep.within(None),
        jax.numpy_rank_promotion(rank_promotion),
        jax.numpy_dtype_promotion(dtype_promotion),
        jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"),
    ):
        yield


def usual_rules() -> Any:
    """Return a context, or decorator, in which arrays broadcast and promote as by default."""
    return rules("allow", "standard")


def present_rules() -> tuple:
    """Return the rules of promotion that are now in effect, as the arguments of `rules`."""
    return jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
