"""Loops and branches. A loop stays a loop, so the file does not grow with its length."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from onnx import TensorProto, helper

from rppg_jax.export.to_onnx.complex_numbers import as_pair, is_complex
from rppg_jax.export.to_onnx.elementwise import cast, select
from rppg_jax.export.to_onnx.graph import Graph, Tensor, Value, batched
from rppg_jax.export.to_onnx.interpreter import COMPLEX_RULES, RULES, inline, rule


def _real_parts(values: Sequence[Any]) -> tuple[list[Value], Any]:
    """Each complex value as two real ones, and the structure that puts them together again."""
    return jax.tree.flatten([as_pair(x) if is_complex(x) else x for x in values])


@rule("scan")
def _scan(
    graph: Graph,
    *operands: Any,
    jaxpr: Any,
    length: int,
    reverse: bool,
    num_consts: int,
    num_carry: int,
    **_: Any,
) -> list:
    first_state, first_series = num_consts, num_consts + num_carry
    state, state_form = _real_parts(operands[first_state:first_series])
    series, series_form = _real_parts(operands[first_series:])
    if length == 1:  # As in a causal model's step, where a loop would only hinder the runtime.
        only = series_form.unflatten(x.reshape(x.shape[1:]) for x in series)
        once, form = _real_parts(inline(graph, jaxpr, [*operands[:first_series], *only]))
        return form.unflatten(
            [*once[: len(state)], *(x.reshape((1, *x.shape)) for x in once[len(state) :])]
        )
    # ONNX takes the number of steps from a series, so there must be one.
    stepped = series or [np.zeros(length, np.float32)]

    body = Graph(graph)
    old = [body.input(x.shape, x.dtype) for x in state]
    steps = [body.input(x.shape[1:], x.dtype) for x in stepped][: len(series)]
    arguments = *operands[:first_state], *state_form.unflatten(old), *series_form.unflatten(steps)
    results, form = _real_parts(inline(body, jaxpr, arguments))
    stacked = results[len(state) :]

    attributes = {"scan_input_axes": [1] * len(stepped)}
    attributes["scan_input_directions"] = [int(reverse)] * len(stepped)
    if stacked:
        attributes["scan_output_axes"] = [1] * len(stacked)
        attributes["scan_output_directions"] = [int(reverse)] * len(stacked)
    names = graph.nodes(
        "Scan",
        *(graph.view(x) for x in (*state, *stepped)),
        outputs=len(results),
        body=body.finish([body.output(x) for x in results]),
        num_scan_inputs=len(stepped),
        **attributes,
    )
    shapes = [x.shape for x in state] + [(length, *x.shape) for x in stacked]
    return form.unflatten(map(batched, names, shapes, (x.dtype for x in results)))


def _for_any_clip(graph: Graph, holds: Value) -> str:
    numbers = graph.view(cast(graph, holds, float))
    return graph.node("Cast", graph.node("ReduceMax", numbers, keepdims=0), to=TensorProto.BOOL)


@rule("while")
def _while(
    graph: Graph,
    *operands: Any,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
    **_: Any,
) -> list:
    """It runs until every clip is done; one that is done keeps its state."""
    first_state = cond_nconsts + body_nconsts
    state, form = _real_parts(operands[first_state:])

    def goes_on(within: Graph, state: Sequence[Value]) -> Value:
        return inline(within, cond_jaxpr, [*operands[:cond_nconsts], *form.unflatten(state)])[0]

    at_first = _for_any_clip(graph, goes_on(graph, state))
    body = Graph(graph)
    body.scalar_input(TensorProto.INT64)
    body.scalar_input(TensorProto.BOOL)
    old = [body.input(x.shape, x.dtype) for x in state]
    stepped = inline(body, body_jaxpr, [*operands[cond_nconsts:first_state], *form.unflatten(old)])
    busy = goes_on(body, old)
    new = [select(body, busy, *pair) for pair in zip(old, _real_parts(stepped)[0], strict=True)]
    again = _for_any_clip(body, goes_on(body, new))
    outputs = [(again, helper.make_tensor_value_info("", TensorProto.BOOL, ()))]
    finished = body.finish(outputs + [body.output(x) for x in new])
    inputs = "", at_first, *(graph.view(x) for x in state)
    names = graph.nodes("Loop", *inputs, outputs=len(state), body=finished)
    return form.unflatten(batched(n, x.shape, x.dtype) for n, x in zip(names, state, strict=True))


@rule("cond")
def _branch(graph: Graph, which: Value, *operands: Any, branches: Sequence[Any], **_: Any) -> list:
    """Clips of one batch may part ways, so all branches are run, as under `vmap`."""
    if not isinstance(which, Tensor):
        return inline(graph, branches[int(which)], operands)
    results, forms = zip(*(_real_parts(inline(graph, b, operands)) for b in branches), strict=True)
    return forms[0].unflatten(select(graph, which, *cases) for cases in zip(*results, strict=True))


COMPLEX_RULES.update({name: RULES[name] for name in ("scan", "while", "cond")})
