import functools

import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.models.classical.base import skin_weights
from rppg_jax.models.classical.ica import jade
from tests.support.models import CLASSICAL

TIMES_S = np.arange(300) / 30
BLOOD = np.array([0.33, 0.77, 0.53])
PALE, DARK = (0.85, 0.65, 0.55), (0.3, 0.19, 0.14)
load = functools.cache(rppg_jax.load)


def pulse(bpm):
    angle = 2 * np.pi * bpm / 60 * TIMES_S
    return np.sin(angle) + 0.3 * np.sin(2 * angle)


def face(skin, wave, lamp=0.0, wall=0.0):
    """Skin between hair above and a blue wall at both sides, which may flash."""
    clip = np.empty((len(TIMES_S), 32, 32, 3))
    clip[:] = (
        np.array([0.3, 0.5, 0.7]) + np.multiply.outer(wall * pulse(115), [0, 1, 0])[:, None, None]
    )
    clip[:, :, 5:27] = (skin * (1 - 0.004 * np.outer(wave, BLOOD)))[:, None, None]
    clip[:, :5] = 0.06
    clip *= 1 + lamp * pulse(125)[:, None, None, None]
    return clip + np.random.default_rng(0).normal(0, 0.001, clip.shape)


def r(a, b):
    return np.corrcoef(a, b)[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICAL)
@pytest.mark.parametrize(("skin", "bpm"), [(PALE, 55), (DARK, 150)])
def test_systole_is_upward_and_the_wall_is_ignored(name, skin, bpm):
    assert r(load(name)(face(skin, pulse(bpm), wall=0.01)), pulse(bpm)) > 0.9


@pytest.mark.parametrize("name", ["chrom", "pos", "pbv", "lgi", "omit", "ica"])
def test_a_flickering_lamp_is_cancelled_where_green_is_lost(name):
    clip = face(PALE, pulse(70), lamp=0.0 if name == "ica" else 0.02)
    if name == "ica":  # It keeps the tallest peak, so its interference must have none.
        clip *= 1 + 0.02 * np.random.default_rng(1).laplace(size=(300, 1, 1, 1))
    assert r(load(name)(clip), pulse(70)) > 0.85
    assert r(load("green")(clip), pulse(70)) < 0.4


def test_pos_equals_the_papers_loop():
    colour = np.random.default_rng(2).normal(PALE, 0.005, (300, 3))
    total, count = np.zeros((2, 300))
    for start in range(300 - 47):
        window = colour[start : start + 48] / colour[start : start + 48].mean(axis=0)
        s = window @ np.array([[0, 1, -1], [-2, 1, 1]]).T
        h = s[:, 0] + s[:, 0].std() / s[:, 1].std() * s[:, 1]
        total[start : start + 48] += h - h.mean()
        count[start : start + 48] += 1
    ours = load("pos")(np.broadcast_to(colour[:, None, None], (300, 32, 32, 3)))
    np.testing.assert_allclose(ours, -total / count, atol=2e-5)


@pytest.mark.parametrize("name", ["lgi", "omit"])
def test_projections_equal_those_by_svd_and_qr(name):
    colour = np.random.default_rng(3).normal(PALE, 0.02, (300, 3))
    axis = (np.linalg.svd if name == "lgi" else np.linalg.qr)(colour.T)[0][:, 0]
    green = (colour - np.outer(colour @ axis, axis))[:, 1]
    assert r(load(name)(np.broadcast_to(colour[:, None, None], (300, 32, 32, 3))), -green) > 0.9999


@pytest.mark.parametrize("seed", range(5))
def test_jade_recovers_planted_sources(seed):
    rng = np.random.default_rng(seed)
    sources = np.c_[np.sin(0.3 * np.arange(3000)), rng.laplace(size=3000), rng.uniform(-1, 1, 3000)]
    mixed = (sources - sources.mean(axis=0)) @ (np.eye(3) + rng.uniform(-0.6, 0.6, (3, 3)))
    found = mixed @ np.asarray(jax.jit(jade)(mixed))
    assert (np.abs(np.corrcoef(sources.T, found.T)[:3, 3:]).max(axis=1) > 0.99).all()


@pytest.mark.parametrize("skin", [PALE, DARK])
def test_hair_and_wall_get_next_to_no_weight(skin):
    weights = np.asarray(jax.jit(skin_weights)(face(skin, pulse(70))[0]))
    assert weights[5:, 5:27].sum() > 0.99 * weights.sum()
