"""Walk a traced program, and hand each equation to the rule of its primitive."""

import sysconfig
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import flax
import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from rppg_jax.export.to_onnx.folding import as_constant, fold
from rppg_jax.export.to_onnx.graph import Graph, Pair, Tensor, graph_dtype

# A rule takes the graph, the primitive's operands, and its parameters by name.
Rule = TypeVar("Rule", bound=Callable)
RULES: dict[str, Callable] = {}
# For equations with a complex operand or result.
COMPLEX_RULES: dict[str, Callable] = {}

# These only wrap a program, to compile it, recompute it or change its gradient.
_CALLS = {
    *("jit", "pjit", "closed_call", "core_call", "composite", "checkpoint", "remat", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr"),
}
_LIBRARIES = [Path(file).parent for file in (jax.__file__, flax.__file__, Path(__file__).parent)]


class Unsupported(Exception):
    """A primitive, or a use of one, that has no rule."""

    def __init__(self, use: str = "") -> None:
        super().__init__(use)
        self.use, self.primitive, self.line = use, "", ""


def rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(primitives, function))
        return function

    return register


def _source_line(equation: JaxprEqn) -> str:
    """The innermost line of the model's own code that led to `equation`."""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        file = Path(frame.file_name)
        in_library = any(file.is_relative_to(folder) for folder in _LIBRARIES)
        if not in_library and file.parent != Path(sysconfig.get_path("stdlib")):
            return f"{file}:{frame.line_num}"
    return ""


def _needed(program: Any) -> list[JaxprEqn]:
    """Without what the outputs don't need, such as `jax.debug.print`."""
    live, kept = set(map(id, program.outvars)), []
    for equation in reversed(program.eqns):
        if live.intersection(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _scan_counts(equation: JaxprEqn) -> dict[str, int]:
    """Read from the shapes, which no version of JAX can rename: a series has one more axis."""

    def alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"]
    carried = alike(equation.outvars, body.out_avals)
    return {"num_consts": alike(equation.invars, body.in_avals) - carried, "num_carry": carried}


def _evaluate(graph: Graph, equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    results: list[Any] = [variable.aval for variable in equation.outvars]
    if name in _CALLS:
        called = params.get("jaxpr") or params.get("call_jaxpr") or next(jaxprs_in_params(params))
        return inline(graph, called, operands)
    if all(result.size == 0 for result in results):
        return [np.zeros(result.shape, result.dtype) for result in results]
    # `psum` and its kin have no meaning outside the trace, even on constants.
    if not any(isinstance(x, Tensor | Pair) for x in operands) and name != "psum":
        return fold(equation, operands)
    kinds: list[Any] = [*results, *(atom.aval for atom in equation.invars)]
    if not all(isinstance(kind.dtype, np.dtype) for kind in kinds):
        raise Unsupported("on random keys")
    is_complex = any(kind.dtype.kind == "c" for kind in kinds)
    found = (COMPLEX_RULES if is_complex else RULES).get(name)
    if found is None:
        raise Unsupported("on complex numbers" if name in RULES else "")
    if name == "scan":
        params = params | _scan_counts(equation)
    made = found(graph, *operands, **params)
    return made if isinstance(made, list) else [made]


def inline(graph: Graph, traced: Any, arguments: Sequence[Any]) -> list[Any]:
    """Add a jaxpr, closed or not, to the graph, and return its outputs."""
    program = getattr(traced, "jaxpr", traced)
    values = dict(zip(program.invars, arguments, strict=True))
    for variable, constant in zip(program.constvars, getattr(traced, "consts", ()), strict=True):
        values[variable] = as_constant(constant, variable.aval.dtype)

    def read(atom: Any) -> Any:
        return as_constant(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else values[atom]  # type: ignore[attr-defined]

    for equation in _needed(program):
        try:
            results = _evaluate(graph, equation, [read(atom) for atom in equation.invars])
        except Unsupported as error:
            error.primitive = error.primitive or equation.primitive.name
            error.line = error.line or _source_line(equation)
            raise
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outvars]


def trace(graph: Graph, function: Callable, *arguments: Any) -> Any:
    """Add a JAX function of values. So a rule can be written in terms of simpler primitives."""
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, graph_dtype(x.dtype)), arguments)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*like)
    leaves = [
        as_constant(x, graph_dtype(x.dtype)) if isinstance(x, np.ndarray) else x
        for x in jax.tree.leaves(arguments)
    ]
    return jax.tree.unflatten(jax.tree.structure(outputs), inline(graph, traced, leaves))
