"""The simulator's public names, alone under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rppg_jax import simulation
from rppg_jax.simulation import ConditionRanges, Conditions

FRAMES, FPS, SIZE = 30, 30.0, 4
MIDDLING = Conditions(72.0, 4.0, 2.0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5)
# Some pixels, wave values and rates, as the first release drew them.
RELEASED = [0.37863, 0.27795, 0.25166, 0.58144, 0.43132, 0.36063, -1.4054, 0.81892, 84.174, 117.46]


def test_every_public_name_is_documented():
    for name in simulation.__all__:
        text = getattr(simulation, name).__doc__
        assert text and not text.startswith(f"{name}("), name


@pytest.mark.slow
def test_a_batch_of_clips_has_the_released_values():
    keys = jax.random.split(jax.random.key(0), 2)
    clips = jax.jit(jax.vmap(lambda key: simulation.simulate_clip(key, FRAMES, SIZE, SIZE)))(keys)
    found = [*clips.pixels[:, 7, 2, 1].ravel(), *clips.wave[:, 7], *clips.conditions.hr_bpm]
    np.testing.assert_allclose(found, RELEASED, rtol=1e-3)


def test_conditions_are_drawn_under_jit_and_vmap():
    seeds = simulation.fold_in(simulation.seed_from(jax.random.key(0)), jnp.arange(200))
    ranges = ConditionRanges(melanin=(0.2, 0.4), hr_bpm=(60, 60))
    drawn = jax.jit(jax.vmap(lambda seed: simulation.draw_conditions(seed, ranges)))(seeds)
    assert (drawn.melanin.min(), drawn.melanin.max()) == pytest.approx((0.2, 0.4), abs=0.01)
    assert (drawn.hr_bpm == 60).all()


@pytest.mark.slow
def test_gradients_of_the_pixels_match_finite_differences():
    weights = np.random.default_rng(0).normal(size=(FRAMES, SIZE, SIZE, 3)).astype(np.float32)

    def projected(values):
        scene = simulation.draw_scene(jnp.uint32(3), Conditions(*values), FRAMES, FPS)
        return (weights * simulation.render(scene, jnp.arange(FRAMES), SIZE, SIZE)).sum()

    both, point = jax.jit(jax.value_and_grad(projected)), np.float32(MIDDLING)
    gradient = both(point)[1]
    assert np.isfinite(gradient).all() and np.all(gradient != 0)
    assert np.isfinite(both(np.float32([72, 0, 0, 0, 0, 0, 0, 0, 0]))[1]).all()
    # Compression moves the frames at which blocks change, which is no smooth function.
    for index, step in enumerate(
        np.diag(np.float32([0.5, 0.5, 0.2, 0.01, 0.01, 0.01, 0.1, 0.01, 0]))[:-1]
    ):
        slope = (both(point + step)[0] - both(point - step)[0]) / (2 * step[index])
        assert float(gradient[index]) == pytest.approx(float(slope), rel=0.05, abs=1e-3), index
