import h5py
import numpy as np
import pytest

from data_tools.audit import measure_offset
from data_tools.prepare.reference import wave_at
from rppg_jax.data.dataset import open_dataset
from rppg_jax.inference.loading import load
from rppg_jax.inference.waveform import read_waveform
from tests.eval.pulses import beat_times, beat_wave
from tests.support.datasets import PULSE_COLOUR, SKIN, write_recordings

TIMES_S = np.arange(900) / 30
FRAME_S = 1 / 30


def filmed(seed, delay_s=0.0, drift=0.0, sign=1, variability=0.05):
    """The arguments of `RecordingWriter.append`."""
    rng = np.random.default_rng(seed)
    beats_s = beat_times(rng, 75, 45, variability) - 5
    pulse = beat_wave(TIMES_S, beats_s)[:, None, None, None]
    skin = SKIN * (1 - 0.02 * PULSE_COLOUR * pulse) + rng.standard_normal((900, 8, 8, 3))
    return {
        "times_s": TIMES_S + 100,
        "video": np.rint(skin).astype(np.uint8),
        "bvp": sign * beat_wave((TIMES_S - delay_s) / (1 + drift), beats_s),
        "has_face": np.ones(900, bool),
    }


def by_name(outcome):
    assert outcome.code == 0, outcome.err
    return {row["name"]: row for row in outcome.json["recordings"]}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    recordings = {
        "late": filmed(1, 1.21),
        "early": filmed(2, -0.65),
        "upside down": filmed(3, 0.3, sign=-1),
        "drifting": filmed(4, 0.2, drift=0.02),
        "periodic": filmed(5, 0.5, variability=0),
        "foreign": filmed(6) | {"bvp": filmed(7)["bvp"]},
    }
    recordings["late"]["bvp"][400:430] = np.nan
    path = tmp_path_factory.mktemp("audit") / "planted.h5"
    return write_recordings(path, recordings, {"late": {"light": "lamp"}})


def test_the_default_model_finds_planted_delays(rppg, dataset):
    rows = by_name(rppg("audit", dataset, "--where", "name=late,early", "--json"))
    for name, delay_s in {"late": 1.21, "early": -0.65}.items():
        assert rows[name]["offset_s"] == pytest.approx(delay_s, abs=FRAME_S)
        assert rows[name]["confidence"] > 0.95


def test_fix_moves_only_what_is_sure_and_audits_again_to_zero(rppg, dataset, tmp_path):
    fixed, repaired = tmp_path / "fixed.h5", ["late", "early", "upside down", "drifting"]
    first = by_name(rppg("audit", dataset, "--model", "pos", "--fix", fixed, "--json"))
    actions = dict.fromkeys(repaired, "shifted") | {"periodic": "left", "foreign": "left"}
    assert {name: row["fix"] for name, row in first.items()} == actions
    again = by_name(rppg("audit", fixed, "--model", "pos", "--json"))
    for name in repaired:
        assert (again[name]["status"], again[name]["problems"]) == ("sure", [])
        assert abs(again[name]["offset_s"]) < 0.005

    with open_dataset(dataset) as before, open_dataset(fixed) as after:
        assert after.cohort == before.cohort
        assert {each.name for each in after.recordings(where=["aligned=true"])} == set(repaired)
        old, new = ({each.name: each for each in file.all_recordings} for file in (before, after))
        for name in old:
            assert old[name].attributes.items() <= new[name].attributes.items()
            np.testing.assert_array_equal(old[name].group["video"], new[name].group["video"])
        np.testing.assert_array_equal(old["periodic"].bvp, new["periodic"].bvp)
        for seed, name in enumerate(repaired, 1):
            known = np.isfinite(new[name].bvp)
            assert np.corrcoef(new[name].bvp[known], filmed(seed)["bvp"][known])[0, 1] > 0.98
        told_s = TIMES_S + first["late"]["offset_s"]
        uncovered = (told_s > TIMES_S[-1]) | ((told_s > TIMES_S[399]) & (told_s < TIMES_S[430]))
        np.testing.assert_array_equal(np.isnan(new["late"].bvp), uncovered)
        early = TIMES_S + first["early"]["offset_s"] < 0
        np.testing.assert_array_equal(np.isnan(new["early"].bvp), early)


def test_the_text_says_what_was_left(rppg, dataset, tmp_path):
    out = rppg("audit", dataset, "--model", "pos", "--fix", tmp_path / "fixed.h5").out
    assert "upside down: the reference is inverted" in out
    assert "periodic: ambiguous offset" in out
    assert "4 shifted, 0 already aligned, 2 left" in out


def test_other_faults(rppg, tmp_path):
    rough = {key: np.delete(value, [50, 51, 300], axis=0) for key, value in filmed(0).items()}
    rough["has_face"][:180] = False
    rough["bvp"][600:690] = 0.5
    rough["video"][400:420] = rough["video"][399]
    clipped = filmed(1)
    clipped["bvp"] = np.minimum(clipped["bvp"], np.quantile(clipped["bvp"], 0.7))
    recordings = {
        "rough": rough,
        "clipped": clipped,
        "faceless": filmed(2) | {"has_face": np.zeros(900, bool)},
        "unlabelled": filmed(3) | {"bvp": None},
        "one frame": {key: value[:1] for key, value in filmed(4).items()},
    }
    stated = {
        "rough": {"declared_fps": 25.0, "declared_frames": 900, "codec": "h264", "lossy": True},
        "clipped": {"declared_fps": "unknown"},
    }
    path = write_recordings(tmp_path / "faults.h5", recordings, stated)
    rows = by_name(rppg("audit", path, "--model", "pos", "--json"))
    assert rows["rough"]["problems"] == [
        "runs at 29.90 fps, but declares 25",
        "has 897 frames, but declares 900",
        "dropped frames: 3",
        "duplicate frames: 20",
        "no face in 20% of frames",
        "the reference is flat in 10.0% of frames",
        "lossy codec h264",
    ]
    assert rows["clipped"]["reference_clipped_share"] == pytest.approx(0.3, abs=0.01)
    assert rows["clipped"]["declared_fps"] is rows["clipped"]["lossy"] is None
    for name in ("faceless", "unlabelled", "one frame"):
        assert (rows[name]["status"], rows[name]["offset_s"]) == ("no_signal", None)


def test_a_damaged_recording_spoils_no_other(rppg, tmp_path):
    recordings = {"bad": filmed(0), "good": filmed(1, 0.5)}
    path, fixed = write_recordings(tmp_path / "in.h5", recordings, compress=True), tmp_path / "o.h5"
    with h5py.File(path, "r+") as file:
        file["bad/video"].id.write_direct_chunk((64, 0, 0, 0), b"not gzip")
    outcome = rppg("audit", path, "--model", "pos", "--fix", fixed, "--json")
    assert by_name(outcome)["good"]["fix"] == "shifted"
    with open_dataset(fixed) as copy:
        assert list(copy.skipped) == list(outcome.json["skipped"]) == ["bad"]


def test_bad_input_is_one_line_and_loses_nothing(rppg, dataset, tmp_path):
    taken, before = tmp_path / "taken.h5", dataset.read_bytes()
    taken.write_text("mine")
    for flags, cause in [
        (["--fix", taken], "already exists"),
        (["--fix", dataset, "--overwrite"], "is also an input"),
        (["--max-offset-s", "nan"], "must be over 0"),
        (["--min-confidence", "95"], "must be from"),
        (["--fix", tmp_path / "new.h5", "--model", "poss"], "did you mean"),
    ]:
        outcome = rppg("audit", dataset, *flags)
        assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
        assert cause in outcome.err
    assert (taken.read_text(), dataset.read_bytes()) == ("mine", before)
    assert list(tmp_path.iterdir()) == [taken]


@pytest.mark.slow
@pytest.mark.usefixtures("face_model")
def test_delays_planted_in_a_real_recording(rppg, real_data, tmp_path):
    path = tmp_path / "real.h5"
    flags = ["--out", path, "--size", 32, "--workers", 0]
    assert rppg("prepare", "rlap", real_data / "recording", *flags).code == 0
    predictor, beat_s = load(), 60 / 71
    with open_dataset(path) as dataset:
        (recording,) = dataset.all_recordings
        seen = read_waveform(predictor, recording.blocks(8, 8))
        times_s, bvp = seen.times_s, recording.bvp
    own_s = measure_offset(times_s, seen.wave, bvp).offset_s
    for delay_s in (-1.5, -0.6, 0.3, 0.85, 2.0):
        found = measure_offset(times_s, seen.wave, wave_at(times_s, bvp, times_s - delay_s))
        # With a drift, `offset_s` is that of the first frame.
        middle_s = found.offset_s + found.drift_ppm / 1e6 * times_s.mean()
        beats_off = (middle_s - own_s - delay_s) / beat_s
        assert abs(beats_off - round(beats_off)) * beat_s < FRAME_S
        assert round(beats_off) == 0 or found.status == "ambiguous"
