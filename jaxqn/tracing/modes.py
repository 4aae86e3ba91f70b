"""The settings of JAX under which we trace our own code and the user's.

Strict promotion is for the user's code alone. Like `jax.scipy`, ours runs under the usual rules.

Both get full precision in matrix products, unless the user has set `jax_default_matmul_precision`.
By default a GPU rounds the float32 factors of a product of matrices to 10 bits (TF32), and a TPU to
7. Batching the columns of a Jacobian turns each matrix-vector product of the user's into such a
product, so even a function that is accurate alone would get derivatives with three digits.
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
        lockstep.within(None),  # What is traced here may be cached, and used outside any loop.
        jax.numpy_rank_promotion(rank_promotion),
        jax.numpy_dtype_promotion(dtype_promotion),
        jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"),
    ):
        yield


def usual_rules() -> Any:
    """Return a context, or decorator, in which arrays broadcast and promote as by default."""
    return rules("allow", "standard")


def present_rules() -> tuple:
    return jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
