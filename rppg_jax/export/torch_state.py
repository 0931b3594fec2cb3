"""A model's variables under the names, and in the layouts, of PyTorch's layers."""

from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from rppg_jax.layers.recurrent import BiLstm, Lstm
from rppg_jax.models.registry import Architecture, Variables
from rppg_jax.utils.errors import InputError
from rppg_jax.weights.torch_layout import physformer_name, to_torch_layout, torch_name

State = dict[str, np.ndarray]
Layers = Mapping[tuple[str, ...], nn.Module]

BATCH_COUNT = "num_batches_tracked"


def _lstm(layer: Any, own: Any, suffix: str = "_l0") -> State:
    return {
        f"weight_ih{suffix}": own["input"]["kernel"].T,
        f"weight_hh{suffix}": own["recurrent"].T,
        f"bias_ih{suffix}": own["input"]["bias"],
        f"bias_hh{suffix}": np.zeros_like(own["input"]["bias"]),  # PyTorch adds its two biases.
    }


def _two_way_lstm(layer: Any, own: Any) -> State:
    return _lstm(layer, own["forward"]) | _lstm(layer, own["backward"], "_l0_reverse")


def _flax_cell(layer: Any, own: Any) -> State:
    """Flax has a dense layer for each gate, where `nn.LSTM` and `nn.GRU` stack them."""
    state = {}
    for side in "ih":
        gates = [own[side + gate] for gate in ("rzn" if "ir" in own else "ifgo")]
        biases = [gate.get("bias", np.zeros_like(gate["kernel"][0])) for gate in gates]
        state[f"weight_{side}h_l0"] = np.concatenate([gate["kernel"].T for gate in gates])
        state[f"bias_{side}h_l0"] = np.concatenate(biases)
    return state


def _with_bias(weight: np.ndarray, own: Any) -> State:
    return {"weight": weight} | ({"bias": own["bias"].ravel()} if "bias" in own else {})


def _transposed_conv(layer: Any, own: Any) -> State:
    """(in, out, *kernel_size). Flax slides the kernel as it is, and PyTorch its mirror image."""
    kernel = own["kernel"]
    if layer.transpose_kernel:
        return _with_bias(np.moveaxis(kernel, (-1, -2), (0, 1)), own)
    mirrored = np.flip(kernel, tuple(range(kernel.ndim - 2)))
    return _with_bias(np.moveaxis(mirrored, (-2, -1), (0, 1)), own)


def _linear(layer: Any, own: Any) -> State:
    """Attention's projections, with the heads merged."""
    return _with_bias(own["kernel"].reshape(-1, np.prod(layer.features)).T, own)


# Layers whose arrays need more than `to_torch_layout`.
_LAYOUTS: dict[Any, Callable[[Any, Any], State]] = {
    BiLstm: _two_way_lstm,
    Lstm: _lstm,
    (nn.LSTMCell, nn.OptimizedLSTMCell, nn.GRUCell): _flax_cell,
    nn.ConvTranspose: _transposed_conv,
    nn.DenseGeneral: _linear,
    nn.Embed: lambda layer, own: {"weight": own["embedding"]},
}


def find_layers(architecture: Architecture) -> Layers:
    """Each layer by its path: the arrays alone don't tell what kind it is."""
    layers: dict[tuple[str, ...], nn.Module] = {}

    def note(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        if context.module.scope is not None:
            # The first: `nn.RNN` goes on to call a copy of its cell under the model's own path.
            layers.setdefault(context.module.path, context.module)
        return call(*args, **kwargs)

    clip = jax.ShapeDtypeStruct(architecture.spec.clip_shape, jnp.float32)
    with nn.intercept_methods(note):
        jax.eval_shape(
            lambda clip: architecture.module.init(jax.random.key(0), clip, train=False), clip
        )
    return layers


def state_dict(model: str, layers: Layers, variables: Variables, batches: int = 0) -> State:
    """It only moves values about, and adds zeros and the count of `batches` trained on."""
    rename = physformer_name if model == "physformer" else torch_name
    entries: list[tuple[str, np.ndarray]] = []

    def visit(path: tuple[str, ...], own: Any) -> None:
        kind, *place = path
        layer = layers.get(tuple(place)) if kind == "params" else None
        layout = next((f for kinds, f in _LAYOUTS.items() if isinstance(layer, kinds)), None)
        if layout:
            entries.extend((".".join([*place, leaf]), x) for leaf, x in layout(layer, own).items())
        elif isinstance(own, Mapping):
            for key, child in own.items():
                visit((*path, key), child)
        else:
            flat = ".".join(path)
            # Only our own attention has a pointwise convolution that stands for a linear layer.
            own_layout = to_torch_layout(
                flat if own.shape[:-2] == (1, 1, 1) else f".{path[-1]}", own
            )
            entries.append((rename(flat), own_layout))
            if kind == "batch_stats" and path[-1] == "var":
                count = rename(".".join([*path[:-1], BATCH_COUNT]))
                entries.append((count, np.array(batches, np.int64)))

    for kind, tree in variables.items():
        visit((kind,), tree)
    names = [name for name, _ in entries]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(model, f"two of its arrays would both be '{twice}'; rename one")
    return dict(sorted(entries, key=lambda entry: entry[0]))


def from_state_dict(model: str, layers: Layers, shapes: Variables, state: State) -> Variables:
    """The way back: numbers are sent through `state_dict`, to see where each value went."""
    leaves, tree = jax.tree.flatten(shapes)
    ends = np.cumsum([leaf.size for leaf in leaves])

    def shaped(flat: np.ndarray) -> list[np.ndarray]:
        parts = np.split(flat[1:], ends[:-1])
        return [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]

    numbered = jax.tree.unflatten(tree, shaped(np.arange(ends[-1] + 1)))
    values = np.full(ends[-1] + 1, np.nan)  # The first takes whatever was added.
    for name, places in state_dict(model, layers, numbered).items():
        values[places] = state[name]
    typed = [x.astype(leaf.dtype) for x, leaf in zip(shaped(values), leaves, strict=True)]
    return jax.tree.unflatten(tree, typed)
