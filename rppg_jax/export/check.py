"""Run an exported file on clips with a pulse, and compare it with JAX."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float32

from rppg_jax.export.program import Source, program
from rppg_jax.inference.predictor import Clips
from rppg_jax.inference.stepping import Stepper
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.models.precision import HALF_PRECISION_TOLERANCE, uses_half_precision
from rppg_jax.models.registry import Architecture, Variables
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

Outputs = Float32[np.ndarray, "batch time"]

# As a share of the largest output, since some models' outputs are a thousandth of others'.
TOLERANCE = 1e-3
SMALLEST_LIMIT = 1e-5
# Red, green, blue and NIR: the skin's colour, and the share of it that a beat takes away.
SKIN = np.array([0.7, 0.5, 0.4, 0.6], np.float32)
PULSE = np.array([0.0013, 0.003, 0.002, 0.001], np.float32)


@dataclass(frozen=True)
class Runtime:
    """An exported file, loaded."""

    name: str
    # From clips to outputs; for a step, from (state, frame, interval_s) to (state, value).
    run: Callable


def clip_with_pulse(spec: ModelSpec, hr_bpm: float) -> Float32[np.ndarray, "time height width c"]:
    """A shaded patch of skin, with sensor noise."""
    rng = np.random.default_rng(round(hr_bpm))
    channels = [c for kind in spec.modalities for c in {"rgb": (0, 1, 2), "nir": (3,)}[kind]]
    y, x = np.meshgrid(
        np.linspace(-1, 1, spec.height), np.linspace(-1, 1, spec.width), indexing="ij"
    )
    shade = (1 - 0.25 * (x**2 + y**2))[..., None] * rng.uniform(0.9, 1.1, spec.clip_shape[1:])
    phase = 2 * np.pi * hr_bpm / 60 * np.arange(spec.frames) / spec.fps
    beat = (np.sin(phase) + 0.3 * np.sin(2 * phase + 1))[:, None, None, None]
    colour = (SKIN[channels] * (1 - PULSE[channels] * beat)).astype(np.float32)
    return shade.astype(np.float32) * colour + 0.001 * rng.standard_normal(
        spec.clip_shape, np.float32
    )


def _batched(architecture: Architecture) -> Callable:
    return jax.jit(jax.vmap(architecture.apply, (None, 0), axis_name=BATCH_AXIS))


def run_in_jax(architecture: Architecture, variables: Variables, clips: Clips) -> list[Outputs]:
    """Each target, one clip at a time and in full precision, as `rppg predict` does on a CPU."""
    apply, spec = _batched(architecture), architecture.spec
    with jax.default_matmul_precision("highest"):
        outputs = [spec.named(apply(variables, clip[None])) for clip in clips]
    return [np.concatenate([x[name] for x in outputs], dtype=np.float32) for name in spec.targets]


def _tolerance(source: Source, clips: Clips, widened: bool) -> float:
    trained = source.trained
    if widened:
        with jax.default_matmul_precision("highest"):
            traced = _batched(trained.architecture).trace(trained.variables, clips[:1])  # type: ignore[attr-defined]
        if uses_half_precision(traced.jaxpr.jaxpr):
            notice(
                f"{source.name} uses 16-bit precision in its code, and the export does not: the "
                f"tolerance is {HALF_PRECISION_TOLERANCE:.0%} of the largest output"
            )
            return HALF_PRECISION_TOLERANCE
    return TOLERANCE


def _run_steps(runtime: Runtime, clips: Clips, intervals_s: Outputs, state_size: int) -> Outputs:
    state, values = np.zeros((len(clips), state_size), np.float32), []
    for frames, interval_s in zip(clips.swapaxes(0, 1), intervals_s.T, strict=True):
        state, value = runtime.run(state, frames, interval_s)
        values.append(value)
    return np.stack(values, axis=1)


def _step_pairs(
    source: Source, runtime: Runtime, clips: Clips, whole: Outputs
) -> list[tuple[Outputs, Outputs]]:
    """Evenly spaced frames against the whole clip, and uneven ones against JAX's own steps."""
    stepper = Stepper(source.trained)
    intervals_s = np.full(whole.shape, 1 / stepper.spec.fps, np.float32)
    intervals_s[1] *= np.random.default_rng(0).uniform(0.6, 1.6, whole.shape[1])
    state, expected = stepper.init_state(), whole.copy()
    for index, frame in enumerate(clips[1]):
        state, expected[1, index] = stepper.step(state, frame, intervals_s[1, index])
    (size,) = program(source).inputs["state"]
    return [(_run_steps(runtime, clips[:n], intervals_s[:n], size), expected[:n]) for n in (1, 2)]


def compare(source: Source, runtime: Runtime, widened: bool) -> tuple[float, float]:
    """The largest difference in batches of one and two, and its limit. Over that, an InputError."""
    architecture, variables = source.trained.architecture, source.trained.variables
    clips = np.stack([clip_with_pulse(architecture.spec, hr_bpm) for hr_bpm in (72, 105)])
    expected = run_in_jax(architecture, variables, clips)
    if not all(np.isfinite(each).all() for each in expected):
        cause = "gives NaN or infinity in JAX on a clip with a pulse"
        raise InputError(source.name, f"{cause}, so no export can be checked; fix the model")
    if source.as_step:
        by_target = [_step_pairs(source, runtime, clips, expected[0])]
    else:
        one, two = (jax.tree.leaves(runtime.run(clips[:size])) for size in (1, 2))
        by_target = [[(a, x[:1]), (b, x)] for a, b, x in zip(one, two, expected, strict=True)]
    tolerance, agreements = _tolerance(source, clips, widened), []
    for pairs, wanted in zip(by_target, expected, strict=True):  # Each has a scale of its own.
        differences = [np.abs(a - b).max() if a.shape == b.shape else np.inf for a, b in pairs]
        limit = max(tolerance * np.abs(wanted).max(), SMALLEST_LIMIT)
        agreements.append((float(np.max(differences)), float(limit)))
    largest, allowed = agreements[np.argmax([found / most for found, most in agreements])]
    if not largest <= allowed:
        raise InputError(
            source.name,
            f"in {runtime.name} differs from JAX by {largest:.1e}, over the "
            f"tolerance of {allowed:.1e}, so nothing was written; try another format, and "
            "report this",
        )
    return largest, allowed
