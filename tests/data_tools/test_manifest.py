from datetime import UTC, datetime

import numpy as np
import pytest

from tests.data_tools import miniatures as mini
from tests.data_tools.miniatures import UNIX_S, assert_aligned, clock, pulse
from tests.support.videos import write_video

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: (
        text.replace(",", ";").replace(".", ",").replace("a,avi;a,csv", "a.avi;a.csv").encode()
    ),
    "title": lambda text: f"Study of 3 May\n{text}".encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n").encode(),
    "upper case": lambda text: (
        text[: text.index("\n")].upper() + text[text.index("\n") :]
    ).encode(),
    "no header": lambda text: text.partition("\n")[2].encode(),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", SAVED_AS)
def test_tables_as_people_save_them(way, root, prepare):
    mini.manifest(root)
    clean = prepare("manifest", out=root / "clean.h5").stored["a"]
    assert (clean.attributes["light"], clean.attributes["lux"]) == ("lamp", 2.5)
    for path in (root / "manifest.csv", root / "a.csv"):
        path.write_bytes(SAVED_AS[way](path.read_text()))
    stored = prepare("manifest").stored["a"]
    np.testing.assert_array_equal(stored.bvp, clean.bvp)
    unnamed = {"column_4": "light", "column_5": "lux"}
    assert {unnamed.get(k, k): value for k, value in stored.attributes.items()} == clean.attributes


def iso(time_s):
    return datetime.fromtimestamp(UNIX_S + time_s, UTC).isoformat()


@pytest.mark.parametrize(
    "written",
    [lambda s: round(s * 1e3), lambda s: round(s * 1e9), lambda s: UNIX_S + s, iso],
    ids=["ms", "ns", "unix", "iso"],
)
def test_times_in_any_unit(written, root, prepare):
    mini.manifest(root)
    times = np.array([written(time_s) for time_s in clock(3.1, 50)])
    mini.write_rows(root / "a.csv", "time,ppg", times, pulse(clock(3.1, 50)))
    assert_aligned(prepare("manifest").stored["a"])


def test_each_way_to_state_a_clock(root, prepare):
    mini.manifest(root)
    early_s, late_s = clock(4, 50, -0.5), clock(3, 50, 0.99)
    write_video(root / "slow.avi", mini.frames(clock(hz=23)), fps=30)
    mini.write_rows(root / "unix.csv", "time,ppg", UNIX_S + early_s, pulse(early_s))
    mini.write_rows(root / "late.csv", "time,ppg", late_s, pulse(late_s))
    mini.write_rows(root / "bare.csv", "red,green", clock(4, 64) % 1, pulse(clock(4, 64)))
    mini.write_rows(root / "frames.csv", "", UNIX_S + clock(hz=23))
    (root / "manifest.csv").write_text(
        "name,video,pulse,subject,fps,frame_times,video_start,pulse_hz,pulse_column,nir\n"
        "fps,slow.avi,a.csv,007,23,,,,,\n"
        "listed,slow.avi,unix.csv,007,,frames.csv,,,,\n"
        f"started,a.avi,unix.csv,007,,,{iso(0)},,,\n"
        "rate,a.avi,bare.csv,007,,,,64,green,a.avi\n"
        "late,a.avi,late.csv,007,,,,,,\n"
    )
    stored = prepare("manifest").stored
    assert_aligned(stored.pop("late"), clock() > 0.99)
    for each in stored.values():
        assert_aligned(each)
        assert each.attributes["subject"] == "007"
    assert [name for name, each in stored.items() if each.nir is not None] == ["rate"]


def test_bad_rows_name_their_cause_and_spoil_no_other(root, prepare):
    mini.manifest(root)
    mini.write_rows(root / "bare.csv", "ppg", pulse(clock()))
    mini.write_rows(root / "counted.csv", "time,ppg", np.arange(90), pulse(clock()))
    (root / "manifest.csv").write_text(
        "name,video,pulse,subject,fps\ngood,a.avi,a.csv,ann,\nlost,b.avi,a.csv,bo,\n"
        "nobody,a.avi,a.csv,,\nfast,a.avi,a.csv,bo,quick\nbare,a.avi,bare.csv,bo,\n"
        "counted,a.avi,counted.csv,bo,\n"
    )
    done = prepare("manifest", code=1)
    assert list(done.stored) == ["good"]
    causes = {
        "lost": "b.avi: no such file",
        "nobody": "line 4: has no subject",
        "fast": "line 5: fps cannot be 'quick'",
        "bare": "in a column pulse_hz of the manifest",
        "counted": "may count samples or milliseconds",
    }
    assert all(cause in done.skipped[name] for name, cause in causes.items()), done.skipped
    (root / "manifest.csv").write_text("video,pulse\na.avi,a.csv\n")
    assert "has no column 'subject'" in prepare("manifest", code=2).err


def test_odd_videos_give_the_same_as_the_clean_one(root, prepare):
    mini.manifest(root)
    uneven_s = np.r_[clock(1), clock(2, 12, 1)]
    write_video(root / "vidéos/en gris.mkv", mini.frames(clock(), grey=True))
    write_video(root / "portrait.mkv", mini.frames(clock(), (32, 16)))
    write_video(
        root / "turned.mov",
        mini.frames(clock(), (32, 16)),
        codec="png",
        pix_fmt="rgb24",
        rotation=90,
    )
    write_video(root / "uneven.mkv", mini.frames(uneven_s), times_s=uneven_s)
    names = ["a.avi", "vide\u0301os\\en gris.mkv", "portrait.mkv", "turned.mov", "uneven.mkv"]
    rows = "".join(f"{name},a.csv,ann\n" for name in names)
    (root / "manifest.csv").write_text(f"video,pulse,subject\n{rows}", "utf-8")
    stored = prepare("manifest").stored
    for each in stored.values():
        assert_aligned(each)
    for name in ("vidéos/en gris", "portrait", "turned"):
        np.testing.assert_array_equal(stored[name].video[..., 1], stored["a"].video[..., 1])
    np.testing.assert_allclose(stored["uneven"].times_s, uneven_s, atol=1e-3)


def test_a_refusal_asks_for_a_column_and_not_for_a_flag_of_another_command(root, prepare):
    mini.manifest(root)
    mini.write_pngs(root / "stills", range(3), mini.frames(clock(0.1)))
    mini.write_rows(root / "two.csv", "time,red,green", clock(), pulse(clock()), pulse(clock()))
    (root / "manifest.csv").write_text("video,pulse,subject\nstills,a.csv,ann\na.avi,two.csv,bo\n")
    skipped = prepare("manifest", code=1).skipped
    assert "give fps in a column of the manifest" in skipped["stills"]
    assert "in a column pulse_column of the manifest" in skipped["a"]
    assert "--" not in str(skipped)


def test_notices_about_the_pulse_file_are_kept(root, prepare):
    mini.manifest(root)
    (root / "a.csv").write_text((root / "a.csv").read_text() + "#N/A,3\n")
    done = prepare("manifest")
    for shown in (done.stored["a"].notices, done.err):
        assert shown.count("a.csv: skipped 1 row(s) without a timestamp") == 1


@pytest.mark.parametrize(("column", "cell"), [("fps", 23), ("frame_times", "frames.csv")])
@pytest.mark.parametrize(("true_fps", "declared_fps"), [(23, 30), (46, 46)])
def test_nir_shares_true_times_only_if_it_declares_the_same_rate(
    column, cell, true_fps, declared_fps, root, prepare
):
    mini.manifest(root)
    write_video(root / "a.avi", mini.frames(clock(hz=23)), fps=30)
    write_video(root / "nir.avi", mini.frames(clock(hz=true_fps), grey=True), fps=declared_fps)
    mini.write_rows(root / "frames.csv", "", clock(hz=23))
    (root / "manifest.csv").write_text(
        f"video,pulse,subject,nir,{column}\na.avi,a.csv,ann,nir.avi,{cell}\n"
    )
    stored = prepare("manifest").stored["a"]
    np.testing.assert_allclose(stored.nir[..., 0], stored.video[..., 1].astype(int), atol=1)
