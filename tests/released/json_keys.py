"""List the keys that commands print with --json, and those of a run's config and log, one a line.

After a release, run `python -m tests.released.json_keys` from its root, and add the new lines to
json_keys.txt.
"""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np

from rppg_jax.cli.main import main
from tests.support.datasets import planted, planted_dataset
from tests.support.videos import write_video

SMALL = "seq-rppg --set frames=30 --set size=4"
COMMANDS = {
    "vitals": "vitals wave.csv",
    "predict": "predict face.avi --model green --detector none",
    "tape": f"tape data.h5 --model {SMALL} --out tape.h5",
    "train": f"train {SMALL} --train data.h5 --split train --steps 1 --batch-size 2 --out run",
    "evaluate": "evaluate green data.h5 --out result.h5",
    "metrics": "metrics result.h5",
    "export": "export run --out weights.safetensors",
    "audit": "audit data.h5 --model green",
    "models": "models green",
    "info-dataset": "info data.h5",
    "info-tape": "info tape.h5",
    "info-result": "info result.h5",
    "info-weights": "info weights.safetensors",
    "info-run": "info run",
}
# What these hold depends on the input.
OPEN = {"attributes", "code", "left_out_frames", "notices", "options", "skipped"}


def _keys(value, prefix):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield f"{prefix} {key}"
            yield from () if key in OPEN else _keys(inner, f"{prefix} {key}")


def json_keys(folder):
    found = set()
    with contextlib.chdir(folder):
        planted_dataset(Path("data.h5"))
        recording = planted(seconds=12, size=16)
        write_video(Path("face.avi"), recording["video"])
        columns = np.c_[recording["times_s"], recording["bvp"]]
        np.savetxt("wave.csv", columns, delimiter=",", header="timestamp,bvp", comments="")
        for name, command in COMMANDS.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*command.split(), "--json"]) == 0, command
            found.update(_keys(list(map(json.loads, printed.getvalue().splitlines())), name))
        found.update(_keys(json.loads(Path("run/config.json").read_text()), "config.json"))
        log = Path("run/log.jsonl").read_text().splitlines()
        return found.union(_keys(list(map(json.loads, log)), "log.jsonl"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(*sorted(json_keys(scratch)), sep="\n")
