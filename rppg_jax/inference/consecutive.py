"""Feed a model as rPPG-Toolbox's test does, to get that toolkit's own waveforms.

It takes the stored frames as they are, whatever their rate, normalises them by statistics of the
whole video, and only then cuts consecutive clips. Here a recording is read twice for that, and the
normalised frames travel to the model as further channels.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from rppg_jax.inference.predictor import Clips, Output, Predictor
from rppg_jax.inference.windows import Pixels
from rppg_jax.layers import full_precision
from rppg_jax.models.baseline import PREPROCESSED
from rppg_jax.utils.errors import InputError
from rppg_jax.video.frames import FrameBlock


def _whole_video_kinds(predictor: Predictor) -> tuple[str, ...]:
    """A model that was trained here has only ever seen clips normalised by their own statistics."""
    trained = predictor.trained
    if trained is None or trained.made_by.get("command") != "import-weights":
        return ()
    used = getattr(predictor.module, "preprocessings", ())
    return tuple(kind for kind in ("standardized", "diff-normalized") if kind in used)


def consecutive(predictor: Predictor) -> Predictor:
    """The same model, for the frames that `consecutive_blocks` gives."""
    if predictor.streams:
        raise InputError("--windows", f"{predictor.name} reads frame by frame, not in clips")
    spec = dataclasses.replace(predictor.spec, windows="consecutive")
    if not (kinds := _whole_video_kinds(predictor)):
        return dataclasses.replace(predictor, spec=spec)

    def of_clip(variables: dict[str, Any], stacked: Array) -> Any:
        clip, *others = jax.numpy.split(stacked, 1 + len(kinds), axis=-1)
        given = {PREPROCESSED: dict(zip(kinds, others, strict=True))}
        return predictor.module.apply(variables | given, clip, train=False)

    apply, variables = jax.jit(jax.vmap(of_clip, (None, 0))), jax.device_put(predictor.variables)

    def batched(clips: Clips) -> Output:
        with full_precision():
            return jax.device_get(apply(variables, clips))

    return dataclasses.replace(predictor, spec=spec, batched=batched)


def _unscaled(
    blocks: Iterable[FrameBlock], kinds: tuple[str, ...]
) -> Iterator[tuple[FrameBlock, list[Pixels]]]:
    """Each block, with each kind's values before scaling. Differences lack the last frame."""
    for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
        assert block is not None
        values = [block.pixels] * ("standardized" in kinds)
        if "diff-normalized" in kinds:
            x = np.concatenate([block.pixels, following.pixels[:1]]) if following else block.pixels
            values.append((x[1:] - x[:-1]) / (x[1:] + x[:-1] + np.float32(1e-7 / 255)))
        yield block, values


def _statistics(blocks: Iterable[FrameBlock], kinds: tuple[str, ...]) -> list[tuple[float, float]]:
    """What to subtract from each kind's values, and what to divide them by."""
    sums = np.zeros((len(kinds), 3))
    for block, values in _unscaled(blocks, kinds):
        for total, each in zip(sums, values, strict=True):
            x = each[block.has_face[: len(each)]].ravel().astype(np.float64)
            total += len(x), x.sum(), x @ x
    means, squares = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    return [
        (float(mean) * (kind == "standardized"), float(deviation) or 1.0)
        for kind, mean, deviation in zip(kinds, means, deviations, strict=True)
    ]


def consecutive_blocks(
    predictor: Predictor, read: Callable[[], Iterable[FrameBlock]]
) -> Iterator[FrameBlock]:
    """The frames that `read` gives at each call, timed as if they came at the model's rate."""
    kinds, done = _whole_video_kinds(predictor), 0
    statistics = _statistics(read(), kinds) if kinds else []
    for block, values in _unscaled(read(), kinds):
        count, channels = len(block.pixels), [block.pixels]
        for x, (mean, deviation) in zip(values, statistics, strict=True):
            channels.append(np.pad((x - mean) / deviation, [(0, count - len(x))] + [(0, 0)] * 3))
        times_s = (done + np.arange(count)) / predictor.spec.fps
        done += count
        yield FrameBlock(times_s, np.concatenate(channels, axis=-1), block.has_face)
