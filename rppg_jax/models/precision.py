"""Whether a traced model rounds to 16 bits, which loosens every comparison of its outputs."""

import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

HALF_PRECISION = (jnp.bfloat16, jnp.float16)
# As a share of the largest output.
HALF_PRECISION_TOLERANCE = 5e-2


def uses_half_precision(program: Jaxpr) -> bool:
    return any(
        any(getattr(variable.aval, "dtype", None) in HALF_PRECISION for variable in step.outvars)
        or any(map(uses_half_precision, jaxprs_in_params(step.params)))
        for step in program.eqns
    )
