"""Training without labels: SiNC and Contrast-Phys. It uses public names alone, as yours would."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax import losses, training

Batch = dict[str, Array]
Clip = Float[Array, "time height width channel"]

# SiNC adds noise of 2 grey levels at 64 px, which is 4 at the 128 px that `add_noise` counts in.
NOISE_LEVELS = 4.0
BRIGHTNESS_LEVELS = 10.0
SMALLEST_CROP = 0.5
# The paper crops 64 px. Enlarged from fewer than this, a face is too blurred to learn from.
SMALLEST_CROP_PX = 16


def sinc(apply: training.Apply, batch: Batch, key: PRNGKeyArray) -> tuple[Array, Batch]:
    """As in the paper, validation leaves out the variance term."""
    waves = apply.spec.named(apply(batch["clip"]))["bvp"]
    terms = losses.sinc_terms(waves, batch["fps"], batch["speed"])
    return terms.bandwidth + terms.sparsity + apply.train * terms.variance, terms._asdict()


def sinc_augmentation(
    key: PRNGKeyArray, clip: Clip, target: losses.Target
) -> tuple[Clip, losses.Target]:
    """SiNC's, but for the change of speed: the loader makes that, as it needs more frames."""
    draw_key, light_key, noise_key = jax.random.split(key, 3)
    mirror, reverse, scale, corner = jax.random.uniform(draw_key, (4,))
    clip, target = training.reverse_time(training.flip(clip, mirror < 0.5), target, reverse < 0.5)
    clip += BRIGHTNESS_LEVELS / 255 * jax.random.normal(light_key)
    if (smallest := max(SMALLEST_CROP, SMALLEST_CROP_PX / min(clip.shape[1:3]))) < 1:
        clip = training.crop_and_resize(clip, 1 - scale * (1 - smallest), corner, corner)
    return jnp.clip(training.add_noise(clip, NOISE_LEVELS, noise_key), 0, 1), target


def contrast_phys(apply: training.Apply, batch: Batch, key: PRNGKeyArray) -> tuple[Array, Batch]:
    """Its augmentation is the sampling: crops in time, of waves from several parts of the face.

    Those are the waves that the model sows as "waves", beside its output.
    """
    output, sown = apply.with_intermediates(batch["clip"])
    output = apply.spec.named(output)["bvp"]
    waves = jnp.concatenate([sown.get("waves", output[:, None][:, :0]), output[:, None]], axis=1)
    return losses.contrast_phys(waves, losses.Target(output, 0, batch["fps"]), key), {}
