"""Run the examples in pages.json, and write each page's traceback, or null, to failures.json.

An example is Python code, or a command as a list of words. Each page starts in a copy of the folder
`start`, which holds the files that the docs speak of. Commands run in this process, which saves
importing JAX and compiling again for each.
"""

import contextlib
import json
import os
import re
import runpy
import shutil
import sys
import time
import traceback
import types
from pathlib import Path
from unittest import mock

import rppg_jax
from rppg_jax.cli.main import main as rppg
from rppg_jax.training import TrainConfig, train


def run_command(words: list[str]) -> None:
    code: object = 0
    if words[0] == "rppg":
        code = rppg(words[1:])
    else:  # python -m MODULE ...
        try:
            with mock.patch.object(sys, "argv", words[2:]):
                runpy.run_module(words[2], run_name="__main__")
        except SystemExit as stop:
            code = stop.code
    assert not code, f"{' '.join(words)} exited with {code}"


def run_page(page: str, examples: list[str | list[str]]) -> str | None:
    module = sys.modules["example"] = types.ModuleType("example")
    try:
        for number, example in enumerate(examples, start=1):
            if isinstance(example, list):
                run_command(example)
                continue
            if named := re.match(r"# (\w+\.py)\n", example):
                Path(named[1]).write_text(example, encoding="utf-8")
            exec(compile(example, f"{page}, example {number}", "exec"), vars(module))
    except (Exception, SystemExit):
        return traceback.format_exc()
    return None


def main() -> None:
    assert rppg_jax.__file__.startswith(os.environ["PYTHONPATH"])
    with contextlib.chdir("start"):
        simulation = rppg_jax.SimulationConfig(10, seconds=15, size=24)
        rppg_jax.write_simulated_dataset("data.h5", simulation)
        rppg_jax.evaluate("pos", "data.h5", "result.h5")
        small = {"options": {"frames": 150}, "recipe": {"batch_size": 4}, "steps": 5}
        train(TrainConfig("seq-rppg", "data.h5", split="train", **small), "runs/a")
    failures = {}
    for page, examples in json.loads(Path("pages.json").read_text()).items():
        started = time.process_time()
        with contextlib.chdir(shutil.copytree("start", Path("pages", page), symlinks=True)):
            failures[page] = run_page(page, examples)
        print(f"{page}: {time.process_time() - started:.0f} s of processor time", flush=True)
    Path("failures.json").write_text(json.dumps(failures))


if __name__ == "__main__":
    main()
