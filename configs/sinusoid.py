"""The model of sinusoid.toml."""

import jax.numpy as jnp
from jax import Array


def model(t: Array, amplitude: Array, frequency: Array, phase: Array) -> Array:
    return amplitude * jnp.sin(frequency * t + phase)
