"""PhysBench, Table 6: compute cost per frame, at full size. Needs no data; use an idle machine.

python -m experiments.physbench_cost
"""

import jax
import numpy as np

from experiments.benchmarks.timing import median_s
from experiments.runner import Setup, script
from experiments.runner.table import save
from rppg_jax.experiments import markdown_table
from rppg_jax.models import Architecture, cost_of, create

# MFLOPs, and milliseconds on a Raspberry Pi 4B.
PAPER = {
    "seq-rppg": (0.26, 0.36),
    "deepphys": (52.16, 9.09),
    "tscan": (52.16, 10.72),
    "physnet": (54.26, 9.69),
    "physformer": (323.80, 150),
}
DEPARTURES = """Departures from the paper:

- Times are this device's, not a Raspberry Pi 4B's, so only their ratios are shown.
- A multiply-add counts as two operations. For PhysFormer the paper seems to count it as one.
"""


def frame_s(model: Architecture) -> float:
    variables = jax.tree.map(lambda like: jax.numpy.full(like.shape, 0.01), model.shapes)
    clip = np.random.default_rng(0).random(model.spec.clip_shape, np.float32)
    apply = jax.jit(model.apply)
    return median_s(lambda: jax.block_until_ready(apply(variables, clip))) / model.spec.frames


def main(setup: Setup) -> None:
    if setup.plan:
        print(f"No data and no training: {', '.join(PAPER)} are each timed on six clips of noise.")
        return
    rows, unit_s = [], None
    for name, (mflops, pi_ms) in PAPER.items():
        model = Architecture(name, create(name))
        taken_s = frame_s(model)
        unit_s = unit_s or taken_s
        rows.append(
            {
                "Model": name,
                "MFLOPs per frame": f"{cost_of(name).flops_per_frame / 1e6:.2f}",
                "Paper's": mflops,
                "Time, as a multiple of Seq-rPPG's": f"{taken_s / unit_s:.0f}",
                "Paper's, on a Raspberry Pi": f"{pi_ms / PAPER['seq-rppg'][1]:.0f}",
            }
        )
    caption = f"Full-size models on one clip of noise; device: {jax.devices()[0].device_kind}."
    text = f"{caption}\n\n{markdown_table(rows)}\n{DEPARTURES}"
    save(setup, "physbench-cost", text, rows)


if __name__ == "__main__":
    script(main)
