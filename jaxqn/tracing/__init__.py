"""What is done to JAX's programs?

To *trace* a function is to call it on placeholders and record its operations. The record is a
*jaxpr*: a list of equations, each of which applies one operation to some atoms. An atom is a
variable or a literal number. An operation such as a call or a loop holds further jaxprs, which are
its *bodies*. A *closed* jaxpr also holds the values of its constants.

Only this folder reads a jaxpr or uses the parts of JAX that are not public.
"""
