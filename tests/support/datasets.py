"""Small datasets with a planted pulse, made with NumPy alone."""

import numpy as np

from rppg_jax.data.dataset import create_dataset

SKIN = np.array([180.0, 130.0, 110.0])
PULSE_COLOUR = np.array([0.33, 0.77, 0.53]) / 0.77


def pulse(times_s, hr_bpm, phase=0.0):
    """A lopsided beat, systole upward."""
    angle = 2 * np.pi * hr_bpm / 60 * times_s + phase
    return np.sin(angle) + 0.25 * np.sin(2 * angle)


def planted(
    hr_bpm=72.0,
    seconds=10.0,
    fps=30.0,
    size=8,
    *,
    times_s=None,
    nir=False,
    seed=0,
    amplitude=2.0,
    noise=1.0,
):
    """The arguments of `RecordingWriter.append`. Skin darkens by `amplitude` grey levels."""
    rng = np.random.default_rng(seed)
    times_s = np.arange(round(seconds * fps)) / fps if times_s is None else times_s
    bvp = pulse(times_s - times_s[0], hr_bpm, rng.uniform(0, 2 * np.pi))

    def frames(colour, strength):
        clean = colour * (1 - amplitude / SKIN[1] * strength * bvp[:, None, None, None])
        grain = rng.standard_normal((len(bvp), size, size, len(colour)), np.float32)
        return np.rint(clean + noise * grain).clip(0, 255).astype(np.uint8)

    return {
        "times_s": times_s,
        "video": frames(SKIN, PULSE_COLOUR),
        "nir": frames(np.array([90.0]), 0.5) if nir else None,
        "bvp": bvp,
        "has_face": np.ones(len(bvp), bool),
    }


def write_recordings(path, recordings, attributes=None, **options):
    """`recordings` maps names to `planted` results; `attributes`, names to their attributes."""
    with create_dataset(path, {"command": "test"}, **options) as dataset:
        for name, arrays in recordings.items():
            with dataset.recording(name, (attributes or {}).get(name, {})) as recording:
                recording.append(**arrays)
    return path


def breathing_dataset(path, rates_bpm, breaths_bpm, seconds=24.0, **options):
    """As `planted_dataset`, with the array `resp`, which the first row of pixels shows in blue."""
    with create_dataset(path, {"command": "test"}) as dataset:
        for number, (rate, breaths) in enumerate(zip(rates_bpm, breaths_bpm, strict=True), 1):
            arrays = planted(rate, seconds, seed=number, **{"size": 2, "noise": 0.3} | options)
            resp = np.sin(2 * np.pi * breaths / 60 * arrays["times_s"])
            arrays["video"][:, 0, :, 2] = np.rint(100 + 20 * resp)[:, None]
            with dataset.recording(f"s{number}/rest", {"subject": f"s{number}"}) as recording:
                recording.append(**arrays)
                recording.set_extra("resp", 3 + resp)
    return path


def planted_dataset(path, rates_bpm=(60.0, 75.0, 90.0), *, seed=0, **options):
    """One recording `sN/rest` of subject `sN` for each rate, kept as the attribute `hr_bpm`."""
    rates = {f"s{number}": float(rate) for number, rate in enumerate(rates_bpm, 1)}
    recordings = {
        f"{subject}/rest": planted(rate, seed=[seed, number], **options)
        for number, (subject, rate) in enumerate(rates.items())
    }
    attributes = {
        f"{subject}/rest": {"subject": subject, "hr_bpm": rate} for subject, rate in rates.items()
    }
    return write_recordings(path, recordings, attributes)
