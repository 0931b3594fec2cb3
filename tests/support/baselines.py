"""The published baselines' reference outputs, and the formulas that their inputs come from."""

import json
import math
import os
import zlib
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from rppg_jax.models.registry import find_model
from rppg_jax.weights.importing import import_weights
from rppg_jax.weights.variables import unflatten
from tests.conftest import unavailable


def formula_clip(frames, size):
    t, y, x, c = np.ogrid[:frames, :size, :size, :3]
    face = np.exp(-8 * ((x / size - 0.5) ** 2 + (y / size - 0.45) ** 2))
    still = 60 + face * (120 - 30 * c) + 25 * x / size + 15 * np.sin(7 * y / size + c)
    pulse = face * (2 + 2 * (c == 1)) * np.sin(t / 4)
    noise = 2 * np.random.RandomState(0).randn(frames, size, size, 3)
    return np.rint(still + pulse + noise).astype(np.uint8)


def _formula_array(key, shape):
    z = np.random.RandomState(zlib.crc32(key.encode())).standard_normal(shape)
    if key.endswith("running_var"):
        return np.exp(0.2 * z)
    if key.endswith("_log"):
        return np.log(np.arange(1, shape[1] + 1)) + 0.1 * z
    if "dt_proj" in key and key.endswith("bias"):
        return -3 + 0.5 * z
    if key.endswith(("mlp.r", "mlp.i")):
        return 0.5 * z
    if len(shape) > 1:
        return z / math.sqrt(math.prod(shape[1:]))
    return 1 + 0.1 * z if key.endswith(("weight", ".D", ".D_b")) else 0.1 * z


def formula_state(real_data, keys):
    """A state dict with the official keys and shapes of `keys`, an entry of keys.json."""
    shapes = json.loads((real_data / "baselines" / "keys.json").read_text())[keys]
    return {key: np.float32(_formula_array(key, shape)) for key, shape in shapes.items()}


def open_rppg_file(name):
    folder = os.environ.get("RPPG_TEST_OPENRPPG_DIR")
    if not folder:
        unavailable("RPPG_TEST_OPENRPPG_DIR names no unpacked open-rppg 0.1.1 wheel")
    return Path(folder) / "rppg" / "weights" / name


class Reference:
    """One entry of manifest.json: its clip, its checkpoint, and what the official code gave."""

    def __init__(self, real_data, name):
        self._real_data, self._folder = real_data, real_data / "baselines"
        self.facts = json.loads((self._folder / "manifest.json").read_text())["models"][name]
        self.expected = dict(np.load(self._folder / f"{name}.npz"))
        self.clip = formula_clip(self.facts["frames"], self.facts["size"])
        assert zlib.crc32(self.clip.tobytes()) == self.facts["clip_crc32"]

    def checkpoint(self, scratch):
        name = self.facts["weights"]
        if name != "formula":
            return open_rppg_file(name) if name.endswith(".h5") else self._folder / name
        with (scratch / "formula.pth").open("wb") as file:
            np.savez(file, **formula_state(self._real_data, self.facts["keys"]))
        return scratch / "formula.pth"

    def imported(self, model, scratch, **options):
        """The architecture and variables that importing the checkpoint gives."""
        weights = import_weights(model, self.checkpoint(scratch), options)
        return find_model(model, weights.options), unflatten(weights.arrays)

    def run(self, architecture, variables, layers=()):
        """The output; and by dotted path, what is sown and what each of `layers` returns."""

        def apply(variables, clip):
            return architecture.module.apply(
                variables,
                clip,
                mutable="intermediates",
                capture_intermediates=lambda layer, _: ".".join(layer.path) in layers,
            )

        output, sown = jax.jit(apply)(variables, self.clip.astype(np.float32) / 255)
        records = flatten_dict(sown.get("intermediates", {}), sep=".")
        return output, {at.removesuffix(".__call__"): x[0] for at, x in records.items()}

    def assert_output(self, output, key="output"):
        np.testing.assert_allclose(output, self.expected[key], atol=self.facts["tolerance"], rtol=0)

    def assert_activation(self, activation, ours, tolerance=1e-3):
        """`ours` is (time, height, width, channel), (tokens, channel), or in the stored order."""
        ours, shape = np.asarray(ours), tuple(self.facts["tap_shapes"][activation])
        if ours.ndim == 4 and len(shape) >= 4:
            by_frame = np.moveaxis(ours, -1, 1)
            ours = by_frame if by_frame.shape == shape[-4:] else np.moveaxis(ours, -1, 0)
        assert ours.size == math.prod(shape), (activation, ours.shape, shape)
        picked, expected = (
            ours.ravel()[np.arange(256) * (ours.size - 1) // 255],
            self.expected[f"tap:{activation}"],
        )
        np.testing.assert_allclose(
            picked, expected, atol=tolerance * expected.std(), err_msg=activation
        )
