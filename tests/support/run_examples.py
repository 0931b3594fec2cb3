"""Run the examples in pages.json, and write each page's traceback, or null, to failures.json.

Each page starts in a copy of the folder `start`, which holds the files that the docs speak of.
"""

import contextlib
import json
import os
import re
import shutil
import sys
import traceback
import types
from pathlib import Path

import rppg_jax
from rppg_jax.simulated_dataset import SimulationConfig, write_simulated_dataset
from rppg_jax.training import TrainConfig, train


def run_page(page, blocks):
    module = sys.modules["example"] = types.ModuleType("example")
    try:
        for number, block in enumerate(blocks, start=1):
            if named := re.match(r"# (\w+\.py)\n", block):
                Path(named[1]).write_text(block, encoding="utf-8")
            exec(compile(block, f"{page}, example {number}", "exec"), vars(module))
    except (Exception, SystemExit):
        return traceback.format_exc()
    return None


def main():
    assert rppg_jax.__file__.startswith(os.environ["PYTHONPATH"])
    with contextlib.chdir("start"):
        write_simulated_dataset("ubfc.h5", SimulationConfig(10, seconds=20, size=16))
        rppg_jax.evaluate("pos", "ubfc.h5", "result.h5")
        options = {"frames": 150}
        train(TrainConfig("seq-rppg", "ubfc.h5", split="train", options=options, steps=5), "runs/a")
    failures = {}
    for number, (page, blocks) in enumerate(json.loads(Path("pages.json").read_text()).items()):
        with contextlib.chdir(shutil.copytree("start", f"page-{number}", symlinks=True)):
            failures[page] = run_page(page, blocks)
    Path("failures.json").write_text(json.dumps(failures))


if __name__ == "__main__":
    main()
