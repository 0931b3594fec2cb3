"""Long short-term memory, by `lax.scan`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.initializers import lecun_normal

State = tuple[Float[Array, "features"], Float[Array, "features"]]


class Lstm(nn.Module):
    """An LSTM over time, in float32. Gates are in PyTorch's order: input, forget, cell, output."""

    features: int

    @nn.compact
    def __call__(self, x: Float[Array, "time channel"]) -> Float[Array, "time features"]:
        shape = (self.features, 4 * self.features)
        recurrent = self.param("recurrent", lecun_normal, shape)

        def step(state: State, drive: Float[Array, "gates"]) -> tuple[State, Array]:
            hidden, cell = state
            let_in, keep, new, let_out = jnp.split(drive + hidden @ recurrent, 4)
            cell = nn.sigmoid(keep) * cell + nn.sigmoid(let_in) * jnp.tanh(new)
            hidden = nn.sigmoid(let_out) * jnp.tanh(cell)
            return (hidden, cell), hidden

        # The inputs' share of the gates needs no loop: one product serves all frames.
        drives = nn.Dense(4 * self.features, name="input")(x.astype(jnp.float32))
        rest = jnp.zeros(self.features)
        return jax.lax.scan(step, (rest, rest), drives)[1]


class BiLstm(nn.Module):
    """A bidirectional LSTM over time, with the forward and backward outputs concatenated."""

    features: int

    @nn.compact
    def __call__(self, x: Float[Array, "time channel"]) -> Float[Array, "time 2*features"]:
        forward = Lstm(self.features, name="forward")(x)
        backward = Lstm(self.features, name="backward")(x[::-1])[::-1]
        return jnp.concatenate([forward, backward], axis=-1)
