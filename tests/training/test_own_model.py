import shutil
from pathlib import Path

import pytest

import rppg_jax
from rppg_jax.data.scoring import score_result
from rppg_jax.utils.errors import InputError
from tests.support.docs import rppg_commands, save_examples

PAGE = "docs/how-to/own-model.md"


@pytest.mark.slow
def test_the_examples_in_the_docs_train_resume_and_evaluate(job, rppg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_examples(PAGE, tmp_path)
    shutil.copy(job.dataset, "data.h5")
    done = [rppg(*command) for command in rppg_commands(PAGE)]
    assert [each.code for each in done] == [0] * 5
    assert "30 of 60 steps are done" in done[1].err
    for result in ("tiny.h5", "plain.h5"):
        summary = score_result(result).summary()
        assert (summary["video"]["mae_bpm"] < 1, summary["waveform_r"] > 0.9) == (True, True)


def test_a_bare_weights_file_runs_no_code_unless_it_is_named(job, unbroken):
    weights = unbroken / "last.safetensors"
    with pytest.raises(InputError, match=r"name its code too, as tiny\.py:Tiny@"):
        rppg_jax.load(weights)
    assert rppg_jax.load(f"{job.model}@{weights}").spec.frames == 90


@pytest.mark.parametrize(
    ("code", "name", "message"),
    [
        ("x = 1\nimport no_such_thing", "x", "line 2: ModuleNotFoundError"),
        ("def my_model(clip): ...", "my_modle", "did you mean 'my_model'"),
        ("x = 1", "x", "neither a Flax Linen module nor a function"),
        ("def f(clip):\n    return clip.mean()", "f", "one value a frame, 300, not ()"),
        ("def f(clip):\n    return 1 / 0", "f", "line 2: ZeroDivisionError"),
        ("import flax.linen as nn\nclass M(nn.Module): ...", "M", "needs an attribute `spec"),
    ],
)
def test_a_fault_in_the_file_gets_one_line(code, name, message, job, rppg, tmp_path):
    (tmp_path / "mine.py").write_text(code)
    done = rppg("evaluate", f"{tmp_path}/mine.py:{name}", job.dataset, "--out", tmp_path / "r.h5")
    assert (done.code, done.err.count("\n"), (tmp_path / "r.h5").exists()) == (2, 1, False)
    assert message in done.err


def test_an_edit_after_training_is_noticed(job, tmp_path, rppg):
    save_examples(PAGE, tmp_path)
    flags = job._replace(model=f"{tmp_path}/tiny.py:Tiny").flags(tmp_path / "run")
    assert "has changed" not in rppg(*flags).err
    code = tmp_path / "tiny.py"
    code.write_text(code.read_text().replace("relu", "tanh"))
    assert "tiny.py:Tiny has changed since" in rppg(*flags).err
    assert "tiny.py:Tiny has changed since" in rppg("models", tmp_path / "run").err


@pytest.mark.parametrize(
    ("body", "message"), [("wave", "must return one number"), ("target.bpm", "line 1: Attribute")]
)
def test_a_faulty_loss_gets_one_line(body, message, job, tmp_path, rppg):
    (tmp_path / "mine.py").write_text(f"def loss(wave, target): return {body}")
    done = rppg(*job.flags(tmp_path / "run", "--loss", f"{tmp_path}/mine.py:loss"))
    assert (done.code, done.err.count("\n"), message in done.err) == (2, 1, True)


def test_export_takes_an_at_sign_in_a_folder_and_spares_the_run(job, unbroken, tmp_path, rppg):
    code = Path(shutil.copytree(Path(job.model).parent, tmp_path / "me@lab"), "tiny.py:Tiny")
    model = f"{code}@{unbroken / 'last.safetensors'}"
    assert rppg("export", model, "--out", tmp_path / "w.safetensors").code == 0
    done = rppg("export", unbroken, "--out", unbroken / "last.safetensors", "--overwrite")
    assert (done.code, "is also an input" in done.err) == (2, True)
