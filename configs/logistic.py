"""Ridge logistic regression: 569 tumours, 30 standardised features and an intercept.

The data are the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and
Mangasarian, as scikit-learn ships it.
"""

import jax.numpy as jnp
from jax import Array
from sklearn.datasets import load_breast_cancer

features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)


def loss(parameters: Array, penalty: float) -> Array:
    weights, intercept = parameters[:-1], parameters[-1]
    margins = (2 * labels - 1) * (features @ weights + intercept)
    return jnp.mean(jnp.logaddexp(0, -margins)) + penalty * jnp.sum(weights**2) / 2
