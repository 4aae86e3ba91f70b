"""Adapt a program to the device and the compiler that it is lowered for.

Lowering is the step after tracing, in which JAX translates a jaxpr for the XLA compiler.
"""
