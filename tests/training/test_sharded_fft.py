"""On several devices, a compiled step gathers no batch."""

import os
import subprocess
import sys

import pytest

from rppg_jax.weights.run_folder import read_log

TWO_DEVICES = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
NESTED = """
import jax, jax.numpy as jnp, numpy as np
from rppg_jax.training.devices import choose_layout

def loss(gain, batch):
    def filtered(x, _):
        return jnp.fft.irfft(jnp.fft.rfft(x, axis=0) * gain, axis=0), None

    waves = jax.vmap(lambda x: jax.lax.scan(jax.checkpoint(filtered), x, length=2)[0])(batch["x"])
    unbatched = jnp.abs(jnp.fft.fft(gain.T)).sum() + jnp.abs(jnp.fft.fft(gain[:, 0])).sum()
    return unbatched + jax.lax.cond(gain.sum() > 0, lambda: abs(jnp.fft.fft2(waves)).mean(), float)

layout, rng, step = choose_layout(4), np.random.default_rng(0), jax.value_and_grad(loss)
given = rng.random((9, 3), np.float32), layout.shard({"x": rng.random((4, 16, 3), np.float32)})
compiled = layout.jit(step).lower(*given).compile()
assert " fft(" in compiled.as_text() and "all-gather" not in compiled.as_text()
for ours, plain in zip(compiled(*given), jax.jit(step)(*given), strict=True):
    np.testing.assert_allclose(ours, plain, atol=1e-5)
"""


def test_ffts_in_loops_branches_and_gradients_stay_sharded_and_right():
    subprocess.run([sys.executable, "-c", NESTED], env=TWO_DEVICES, check=True)


@pytest.mark.slow
def test_the_trainers_step_for_seq_rppg_has_no_all_gather(job, tmp_path, rppg):
    flags = ["train", "seq-rppg", "--train", job.dataset, "--split", "train", "--set", "frames=60"]
    flags += ["--batch-size", "4", "--steps", "1", "--out"]
    dump = {"XLA_FLAGS": f"--xla_dump_to={tmp_path}/hlo", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-m", "rppg_jax", *flags, tmp_path / "two"]
    subprocess.run(command, env=TWO_DEVICES | dump, check=True)
    programs = [path.read_text() for path in tmp_path.glob("hlo/*after_optimizations.txt")]
    [step] = [text for text in programs if text.count(" fft(") == 8]
    assert " all-reduce(" in step and "all-gather" not in step

    assert rppg(*flags, tmp_path / "one").code == 0
    one, two = (read_log(tmp_path / run)[0] for run in ("one", "two"))
    assert (two["loss"], two["grad_norm"]) == pytest.approx((one["loss"], one["grad_norm"]), 1e-3)
