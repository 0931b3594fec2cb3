import errno
import json
import os
import shutil
import signal
from unittest import mock

import filelock
import h5py
import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.training import train
from rppg_jax.utils.errors import InputError
from rppg_jax.weights.file import read_weights
from rppg_jax.weights.run_folder import read_log


def losses(run):
    return [(r["step"], r.get("loss"), r.get("val_loss")) for r in read_log(run)]


@pytest.mark.slow
def test_a_run_learns_and_keeps_its_record(job, unbroken, rppg):
    log = read_log(unbroken)
    assert [r["step"] for r in log if "loss" in r] == list(range(1, job.steps + 1))
    validations = [r for r in log if "val_loss" in r]
    assert validations[-1]["val_pearson_r"] > 0.8
    config = json.loads((unbroken / "config.json").read_text())
    assert config["versions"]["numpy"] == np.__version__
    assert (config["recipe"]["optimizer"], config["options"]) == ("sgd", {"width": 16})
    assert rppg("info", unbroken, "--json").json["last_logged_step"] == job.steps


def test_the_best_weights_are_not_simply_the_last(job, tmp_path):
    upside_down = shutil.copy(job.val, tmp_path / "val.h5")
    with h5py.File(upside_down, "r+") as tape:
        tape["bvp_normalized"][...] *= -1
    outcome = train(job.config(val=(upside_down,)), tmp_path / "run")
    best = min((r for r in read_log(outcome.run) if "val_loss" in r), key=lambda r: r["val_loss"])
    stored = read_weights(outcome.run / "best.safetensors")
    assert outcome.best_step == best["step"] == stored.made_by["step"] < job.steps
    loaded = rppg_jax.load(outcome.run).trained.variables["params"]["Conv_1"]["kernel"]
    assert np.array_equal(loaded, stored.arrays["params.Conv_1.kernel"])


@pytest.mark.slow
def test_killed_again_and_again_it_ends_as_an_unbroken_run(job, unbroken, tmp_path, rppg):
    # With a checkpoint at every step, most of the time is spent in writing one.
    for step, how in ((3, signal.SIGKILL), (9, signal.SIGTERM), (17, signal.SIGKILL)):
        workers = int(how == signal.SIGTERM)
        with job.start(tmp_path, "--checkpoint-every", 1, "--workers", workers) as process:
            job.wait_for_step(process, tmp_path, step)
            os.killpg(process.pid, how)  # As Slurm does: the loader's workers get it too.
            said = process.communicate()[1]
        if how == signal.SIGTERM:
            assert (process.returncode, "stopped and saved at step" in said) == (143, True)
    done = rppg(*job.flags(tmp_path))
    assert (done.code, f"of {job.steps} steps are done" in done.err) == (0, True)
    job.assert_same_weights(tmp_path, unbroken)
    assert losses(tmp_path) == losses(unbroken)


@pytest.mark.slow
@pytest.mark.oldest
def test_the_checkpoint_before_a_damaged_one_restores_the_optimiser_too(job, tmp_path, capsys):
    config = job.config(recipe={"optimizer": "muon"}, checkpoint_every=job.steps - 7)
    whole = train(config, tmp_path / "whole").run
    run = shutil.copytree(whole, tmp_path / "run")
    shutil.rmtree(run / "checkpoints" / str(job.steps) / "state")
    (run / "last.safetensors").unlink()
    train(config, run)
    assert f"{job.steps - 7} of {job.steps} steps are done" in capsys.readouterr().err
    job.assert_same_weights(run, whole)
    assert list(run.glob(f"unreadable-*/{job.steps}/position"))


def test_a_run_is_safe_without_its_weights_files_and_from_its_own_fine_tuning(
    job, unbroken, tmp_path, rppg
):
    run = shutil.copytree(unbroken, tmp_path / "run")
    done = rppg(*job._replace(model=run).flags(run, "--overwrite"))
    assert (done.code, "holds the weights that training starts from" in done.err) == (2, True)
    job.assert_same_weights(run, unbroken)
    for weights in run.glob("*.safetensors"):
        weights.unlink()
    assert "contains a run with seed 0" in rppg(*job.flags(run, "--seed", 1)).err


def test_another_run_is_not_overwritten_unasked(job, unbroken, tmp_path, rppg):
    run = shutil.copytree(unbroken, tmp_path / "run")
    (run / "notes.txt").write_text("mine")
    refused = rppg(*job.flags(run, "--seed", 1))
    assert (refused.code, "contains a run with seed 0, not 1" in refused.err) == (2, True)
    with pytest.raises(InputError, match="40 steps already"):
        train(job.config(steps=5), run)
    job.assert_same_weights(run, unbroken)
    assert rppg(*job.flags(run, "--seed", 1, "--overwrite")).code == 0
    assert losses(run)[0] != losses(unbroken)[0]
    assert (run / "notes.txt").read_text() == "mine"


def test_a_folder_of_other_work_is_left_alone(job, tmp_path, rppg):
    (tmp_path / "checkpoints").mkdir()
    done = rppg(*job.flags(tmp_path, "--overwrite"))
    assert (done.code, "is not a run folder" in done.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoints"]


@pytest.mark.slow
def test_a_loss_that_is_not_finite_stops_the_run_and_spoils_nothing(job, tmp_path, rppg):
    (tmp_path / "bad.py").write_text(
        "import jax.numpy as jnp\n"
        "def loss(wave, target):\n"
        "    return jnp.mean((wave - target.wave) ** 2) / (target.progress == 0)\n"
    )
    run = tmp_path / "run"
    done = rppg(*job.flags(run, "--loss", f"{tmp_path}/bad.py:loss", "--checkpoint-every", 1))
    first_epoch = json.loads((run / "config.json").read_text())["steps_per_epoch"]
    assert (done.code, done.err.count("\n")) == (1, 1)
    assert f"not finite (inf) at step {first_epoch + 1};" in done.err or "(nan)" in done.err
    last = read_weights(run / "last.safetensors")
    assert last.made_by["step"] == first_epoch
    assert all(np.isfinite(array).all() for array in last.arrays.values())


def test_a_subject_on_both_sides_is_an_error_unless_asked_for(job, tmp_path):
    with pytest.raises(InputError, match=r"shares subjects with the training tape \(s\d"):
        train(job.config(val=(job.train,)), tmp_path)
    assert train(job.config(val=(job.train,), allow_shared_subjects=True), tmp_path).best_step


def test_fine_tuning_starts_from_the_weights(job, unbroken, tmp_path):
    for name, start in {"a": {"init": str(unbroken)}, "b": {"model": str(unbroken)}}.items():
        train(job.config(steps=1, val=(), **start), tmp_path / name)
        assert losses(tmp_path / name)[0][1] < 0.5 * losses(unbroken)[0][1]


@pytest.mark.oldest
def test_tensorboard_shows_the_log(job, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    train(job.config(tensorboard=True), tmp_path)
    shown = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss")
    logged = [record["loss"] for record in read_log(tmp_path) if "loss" in record]
    assert [event.value for event in shown] == pytest.approx(logged)


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("seq-rppg", (), "has clips of (90, 4, 4, 3) at 30 fps, but the model takes (450, 8"),
        ("pos", (), "has no parameters to train"),
        (None, ("--epochs", 2), "either --steps or --epochs"),
        (None, ("--loss", "person"), "did you mean 'pearson'"),
        (None, ("--accumulate", 3), "must divide the batch size, 8"),
        (None, ("--batch-size", 0), "batch_size must be above 0"),
        (None, ("--recipe", "clip_grad_norm=0"), "clip_grad_norm must be above 0"),
        (None, ("--loss", "mae", "--recipe", "loss=mse"), "--loss: is mae, but --recipe has"),
        (None, ("--batch-size", 4, "--recipe", "batch_size=2"), "--batch-size: is 4, but"),
        (None, ("--batch-size", 0, "--recipe", "batch_size=0"), "batch_size must be above 0"),
        (None, ("--init", "seq-rppg"), "seq-rppg: does not fit"),
        (None, ("--coordinator", "127.0.0.1:1"), "requires --processes"),
    ],
)
def test_bad_requests_get_one_line_and_leave_nothing(model, flags, message, job, tmp_path, rppg):
    done = rppg(*job._replace(model=model or job.model).flags(tmp_path / "run", *flags))
    assert (done.code, done.err.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
    assert message in done.err


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        (
            "rppg_jax.training.devices.Layout.shard",
            jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes."),
            "--batch-size: 8 clips per forward pass do not fit",
        ),
        (
            "orbax.checkpoint.CheckpointManager.save",
            ValueError("RESOURCE_EXHAUSTED: Error writing local file [OS error 28: ENOSPC]"),
            "checkpoints: cannot be written",
        ),
    ],
)
def test_running_out_of_room_gets_one_line(target, error, message, job, tmp_path, rppg):
    with mock.patch(target, side_effect=error):
        done = rppg(*job.flags(tmp_path, "--checkpoint-every", 1))
    assert (done.code, done.err.count("\n"), message in done.err) == (2, 1, True)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_takes_a_run(code, job, unbroken, tmp_path, rppg):
    run = shutil.copytree(unbroken, tmp_path / "run")
    with mock.patch("fcntl.flock", side_effect=OSError(code, os.strerror(code))):
        done = rppg(*job.flags(run))
    assert (done.code, "has no locks" in done.err) == (0, True)


@pytest.mark.oldest
def test_a_second_run_into_one_folder_is_refused(job, tmp_path, rppg):
    with filelock.FileLock(tmp_path / ".lock"):
        assert "another rppg train is writing" in rppg(*job.flags(tmp_path)).err


def test_a_url_is_no_run_folder(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="made-up://bucket/run: is a URL"):
        train(job.config(), "made-up://bucket/run")
    assert not list(tmp_path.iterdir())


def test_a_setting_newer_than_a_run_cannot_be_slipped_into_it(job, unbroken, tmp_path):
    run = shutil.copytree(unbroken, tmp_path / "run")
    config = json.loads((run / "config.json").read_text())
    del config["freeze"], config["programs"], config["options"]["width"]
    (run / "config.json").write_text(json.dumps(config))
    assert train(job.config(), run).step == job.steps
    for change in ({"freeze": ("Conv_0",)}, {"options": {"width": 8}}):
        with pytest.raises(InputError, match="contains a run with"):
            train(job.config(**change), run)
