"""A model's size and arithmetic, counted from its traced program."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from rppg_jax.layers import tracing_for
from rppg_jax.models.registry import Architecture, Variables, find_architecture


class Cost(NamedTuple):
    """A model's size and compute cost.

    Attributes:
        parameters: The number of trainable parameters.
        statistics: The number of batch-norm statistics and the like, which Keras counts as
            parameters.
        flops_per_frame: The FLOPs of inference per frame; a multiply-add counts as two.
    """

    parameters: int
    statistics: int
    flops_per_frame: float


def _size(tree: Variables) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def _equation_flops(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    outputs = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
    if name == "dot_general":
        return (
            2 * outputs * math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
        )
    if name == "conv_general_dilated":
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return 2 * outputs * math.prod(shapes[1]) / features
    if name == "fft":  # The usual count for a real transform.
        length = math.prod(params["fft_lengths"])
        return 2.5 * math.prod(shapes[0][:-1]) * length * math.log2(length)
    return params.get("length", 1) * sum(map(_flops, jaxprs_in_params(params)))


def _flops(jaxpr: Jaxpr) -> float:
    return sum(map(_equation_flops, jaxpr.eqns))


def cost(architecture: Architecture) -> Cost:
    """Count the parameters and FLOPs of an `Architecture`.

    FLOPs cover matrix products, convolutions and FFTs; a multiply-add counts as two.
    """
    variables, spec = architecture.shapes, architecture.spec
    clip = jax.ShapeDtypeStruct(spec.clip_shape, jnp.float32)
    with tracing_for("gpu"):  # There every convolution is traced as one.
        program = jax.make_jaxpr(lambda *inputs: architecture.apply(*inputs))(variables, clip)
    parameters = _size(variables.get("params", {}))
    return Cost(parameters, _size(variables) - parameters, _flops(program.jaxpr) / spec.frames)


def cost_of(model: Any, **options: Any) -> Cost:
    """Count the parameters and FLOPs of a model, given as a module or by name."""
    return cost(find_architecture(model, options))
