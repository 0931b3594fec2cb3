"""The settings of `files/run_of_objects.zip`, which release 85dd49f trained."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from rppg_jax import ModelSpec
from rppg_jax.training import TrainConfig


class Small(nn.Module):
    spec = ModelSpec(4, 1, 1)

    @nn.compact
    def __call__(self, clip, train=False):
        x = nn.Dropout(0.2, deterministic=not train)(nn.Dense(4)(clip[:, 0, 0]))
        return nn.Dense(1)(x)[:, 0]


def loss(wave, target):
    return jnp.mean((wave - target.wave) ** 2)


def dim(key, clip):
    return clip * jax.random.uniform(key, minval=0.5)


def config(tape):
    objects = {"optimizer": optax.sgd(0.1, 0.9), "augmentation": dim}
    recipe = {"loss": loss, "batch_size": 2}
    return TrainConfig(
        Small(), tape, recipe=recipe, steps=4, checkpoint_every=2, ema=0.5, **objects
    )
