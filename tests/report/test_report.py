import base64
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from rppg_jax.report import figures, rendering
from rppg_jax.report.entries import load_entries
from tests.report.results import MARKUP, entry_of, recording, scores_of, with_errors, write_result


def figure_texts(html):
    svgs = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', html)
    return {
        text for svg in svgs for text in ElementTree.fromstring(base64.b64decode(svg)).itertext()
    }


def rows_of(page, section):
    rows = page.locator(f"#{section} tbody tr").all()
    return [[cell.strip() for cell in row.locator("td").all_text_contents()] for row in rows]


@pytest.mark.slow
def test_the_page_in_a_browser(tmp_path, rppg, visit):
    def result(name, scale, model, **options):
        recordings = {
            f"{MARKUP}{at}": recording(
                62 + 2 * at, scale * at, simulated=True, **{"$a_$<i>": ["$x^$", "Ж"][at % 2]}
            )
            for at in range(10)
        }
        return write_result(tmp_path / name, recordings, model, **options)

    model = "_$\\bad{$<b>心拍"
    first, second = result("a.h5", 1, model), result("b.h5", 0, "pos", skipped={MARKUP: "<hr>"})
    out = tmp_path / "report.html"
    assert rppg("report", first, second, "--out", out, "--protocol", "repss").code == 0
    metrics = rppg("metrics", first, "--protocol", "repss", "--json").json

    page = visit(out.as_uri())
    name, *cells = rows_of(page, "heart-rate")[0]
    assert name == f"{model} simulated"
    assert cells[0].startswith(f"{metrics['video']['mae_bpm']:.2f} ")
    value, low, high = map(float, re.findall(r"[\d.]+", cells[0]))
    assert low < value < high and value == pytest.approx(4.5, abs=0.2)
    assert rows_of(page, "differences")[0][2] == "B is better"
    assert [row[0] for row in rows_of(page, "worst-recordings")[:2]] == [MARKUP + "9", MARKUP + "8"]
    assert [row[0] for row in rows_of(page, "by-attribute")[::2]] == ["$x^$", "Ж"]
    assert page.locator("#skipped li").all_text_contents() == [MARKUP]
    assert "1 recording: <hr>" in page.inner_text("#skipped")
    assert "simulated faces" in page.inner_text(".caution")
    assert page.evaluate("[...document.images].map(each => each.naturalWidth > 0)") == [True] * 6
    assert not page.locator("script, hr, i").count() and not page.faults
    assert {f"{model} (simulated)", "$a_$<i>", "$x^$ (n = 5)"} <= figure_texts(
        out.read_text("utf-8")
    )


@pytest.mark.slow
def test_five_long_names_fit_any_window(tmp_path, rppg, visit):
    recordings = {"recording_" * 8 + f"{at}": recording(70, at, light=at % 2) for at in range(4)}
    results = [write_result(tmp_path / f"{at}.h5", recordings, f"{at}" * 90) for at in range(5)]
    assert rppg("report", *results, "--out", tmp_path / "report.html").code == 0
    page = visit((tmp_path / "report.html").as_uri())
    assert page.inner_text("#heart-rate").count("each recording is shorter than 30 s") == 5
    page.evaluate("for (const each of document.querySelectorAll('details')) each.open = true")
    overflowing = """[...document.querySelectorAll("html, section, .grid > div, td")]
        .filter(each => each.scrollWidth > each.clientWidth + 1).map(each => each.tagName)"""
    for width in (320, 450, 781, 1000, 1280):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate(overflowing) == [], width
        page.click("nav >> text=Differences")
        menu, heading = (page.locator(at).bounding_box() for at in ("nav", "#differences h2"))
        assert max(menu["y"] + menu["height"], 0) <= heading["y"] < 100


@pytest.mark.slow
@pytest.mark.oldest
def test_odd_results_side_by_side(tmp_path, rppg):
    results = [
        with_errors(tmp_path / "one.h5", [2], model="a\x01b"),
        with_errors(tmp_path / "flat.h5", [np.nan, np.nan]),
        write_result(tmp_path / "empty.h5", {}),
    ]
    out = tmp_path / "report.html"
    done = rppg("report", *results, "--out", out, "--figures", tmp_path / "paper")
    assert done.code == 0
    text = re.sub(r"<[^>]*>", " ", out.read_text("utf-8"))
    assert "2 recordings: the prediction has under" in text and "none can be paired" in text
    assert "with one subject there are none" in text and "did not all score the same" in text
    assert not re.search(r"\b(nan|simulated)\b", text)
    assert "a\ufffdb" in figure_texts(out.read_text("utf-8"))

    saved = sorted((tmp_path / "paper").iterdir())
    assert sorted(done.out.splitlines()[1:]) == list(map(str, saved))
    assert [path.stem for path in saved[::2]] == ["agreement-1-a-b", "hrv-1-a-b", "mae"]
    assert [path.read_bytes()[1:4] for path in saved] == [b"PDF", b"PNG"] * 3

    (tmp_path / "paper" / "mae.pdf").unlink()
    again = rppg("report", *results, "--out", tmp_path / "2.html", "--figures", tmp_path / "paper")
    assert again.code == 2 and "--overwrite" in again.err
    assert not (tmp_path / "2.html").exists() and not (tmp_path / "paper" / "mae.pdf").exists()


@pytest.mark.slow
def test_a_model_that_outputs_a_rate_and_breathing(tmp_path, rppg):
    times_s, wave, label, _ = recording(70, seconds=40)
    breaths = [np.sin(2 * np.pi * times_s * rate_bpm / 60) for rate_bpm in (18, 15)]
    outputs = {"hr_bpm": 74 + 0 * wave, "resp": breaths[0]}
    arrays = times_s, wave * np.nan, label, {}, outputs, {"resp": breaths[1]}
    out = tmp_path / "report.html"
    assert rppg("report", write_result(tmp_path / "r.h5", {"s": arrays}), "--out", out).code == 0
    html = out.read_text("utf-8")

    def figures_in(section):
        part = html.partition(f'id="{section}"')[2].partition("</tbody>")[0]
        return [float(value) for value in re.findall(r"<b>([\d.]+)</b>", part)]

    assert figures_in("heart-rate") == pytest.approx([4, 4, 0], abs=0.1)
    assert figures_in("breathing") == pytest.approx([3, 3, 20], rel=0.02)
    assert "outputs no waveform" in html and html.count("<polyline") == 1


def test_nothing_scored_and_no_jax(tmp_path):
    result = write_result(tmp_path / "none.h5", {}, skipped={"s1": "no face"})
    script = (
        "import sys; from rppg_jax.cli.main import main; "
        "sys.exit(main(sys.argv[1:]) or 'jax' in sys.modules or 'cv2' in sys.modules)"
    )
    out = tmp_path / "report.html"
    subprocess.run([sys.executable, "-c", script, "report", result, "--out", out], check=True)
    assert "1 recording: no face" in out.read_text("utf-8")


def test_results_of_one_model_get_names_of_their_own(tmp_path):
    def labels(*paths):
        return [entry.label for entry in load_entries(paths, "physbench")]

    a, b, c = (with_errors(tmp_path / name, [1]) for name in ("1/r.h5", "2/r.h5", "2/c.h5"))
    other = with_errors(tmp_path / "o.h5", [1], first_bpm=80, dataset="pure.h5")
    assert labels(a, a) == ["net"]
    assert labels(a, b, c) == ["net [1/r.h5]", "net [2/r.h5]", "net [c.h5]"]
    assert labels(a, other) == ["net on data.h5", "net on pure.h5"]
    digests = [entry.label_digests["s0"] for entry in load_entries([a, b, other], "physbench")]
    assert digests[0] == digests[1] != digests[2]


def test_a_figure_of_thousands_stays_small():
    rng = np.random.default_rng(0)
    entry = entry_of(scores_of(rng.normal(0, 5, 5000), rng.uniform(50, 120, 5000)))
    with rendering.figure_style():
        assert len(rendering.svg_address(figures.agreement_figures([entry])[0])) < 300_000


def test_letters_that_no_font_has_are_found():
    with rendering.figure_style():
        figure = figures.Figure()
        figure.suptitle("aЖ\U0010fffd")
        assert rendering.choose_fonts(figure) == {"\U0010fffd"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out new.html", "no file given"),
        ("r.h5 gone.h5 --out new.html", "no such file"),
        ("r.h5 old.html --out new.html", "not an HDF5 file"),
        ("r.h5 --out old.html", "--overwrite"),
        ("r.h5 --out r.h5 --overwrite", "also an input"),
        ("r.h5 --out new.pdf", "end it in .html"),
        ("r.h5 --out new.html --figures old.html", "not a writable folder"),
        ("r.h5 --out new.html --by subjekt", "did you mean 'subject'"),
        ("r.h5 --out new.html --seed -1", "0 or more"),
    ],
)
def test_bad_input(tmp_path, monkeypatch, rppg, arguments, cause):
    monkeypatch.chdir(tmp_path)
    with_errors(tmp_path / "r.h5", [1])
    (tmp_path / "old.html").write_text("mine")
    code, out, err = rppg("report", *arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.html", "r.h5"]
    assert (tmp_path / "old.html").read_text() == "mine"
