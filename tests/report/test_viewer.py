import contextlib
import http.client
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest

from tests.report.results import MARKUP, recording, with_errors, write_result
from tests.support.datasets import planted, write_recordings

FPS = 20
# The exit code is 1 if JAX was imported.
VIEW = (
    "import sys; from rppg_jax.cli.main import main; "
    "sys.exit(main(['view', *sys.argv[1:]]) or 'jax' in sys.modules)"
)
MODELS = "Bokeh.documents.flatMap(each => [...each.all_models])"
ZOOM = f"{MODELS}.find(model => model.name === 'zoom')"
CURSORS = f"{MODELS}.filter(model => model.name === 'cursor').map(model => model.location)"
STATE = f"""canvas => {{
    const [low, high] = canvas.getContext("2d").getImageData(0, 0, 1, 1).data;
    return [256 * high + low, ...{CURSORS}.slice(0, 2)];
}}"""


@pytest.fixture(scope="module")
def bokeh(skip_outside_ci):
    if find_spec("bokeh") is None:
        skip_outside_ci("Bokeh is not installed")


@contextlib.contextmanager
def viewer(*arguments, port=0):
    command = [sys.executable, "-c", VIEW, *arguments, "--port", str(port), "--no-browser"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as view:
        try:
            yield view.stdout.readline().strip()
        finally:
            view.send_signal(signal.SIGINT)
        assert view.stderr.read().splitlines() == ["serving to this machine only; Ctrl-C stops"]
    assert view.returncode == 0


def numbered(true_bpm, first_frame=0):
    """A recording, each of whose frames holds its own number in red and green."""
    arrays = planted(true_bpm, seconds=30, fps=FPS)
    high, low = np.divmod(first_frame + np.arange(30 * FPS), 256)
    arrays["video"][..., 0], arrays["video"][..., 1] = low[:, None, None], high[:, None, None]
    return arrays


def predicted(arrays, rate_bpm, *extras):
    wave = planted(rate_bpm, 30, FPS, 1)["bvp"]
    return arrays["times_s"], wave, arrays["bvp"], {"<i>": MARKUP}, *extras


@pytest.fixture(scope="module")
def address(tmp_path_factory, bokeh):
    folder, arrays = tmp_path_factory.mktemp("view"), numbered(72)
    rates_bpm = {"good": 72, MARKUP: 92, "fair": 67}
    write_recordings(folder / "data.h5", dict.fromkeys(rates_bpm, arrays))
    waves = {name: predicted(arrays, rate) for name, rate in rates_bpm.items()}
    breath = np.sin(2 * np.pi * arrays["times_s"] / 4)
    outputs = {"resp": breath, "spo2": 97 + 0 * breath}
    extras = outputs, {"resp": 500 - 40 * breath, "spo2": 95 + 0 * breath}
    second = {MARKUP: predicted(arrays, 75), "fair": predicted(arrays, 110, *extras)}
    rate_only = arrays["times_s"], breath * np.nan, arrays["bvp"], {}, {"hr_bpm": 70 + 0 * breath}
    strangers = {"alone": recording(80, simulated=True), "fair": recording(100)}
    results = [
        write_result(folder / "a.h5", waves, MARKUP, skipped={"dark": "no <b>face"}),
        write_result(folder / "second.h5", second, "second"),
        write_result(folder / "b.h5", strangers, dataset="gone.h5"),
        write_result(folder / "c.h5", {}, "empty"),
        write_result(folder / "rate.h5", {"fair": rate_only}, "rate"),
    ]
    with viewer(*results) as address:
        yield address


@pytest.fixture(scope="module")
def opened(visit, address):
    page = visit(address)
    yield page
    page.close()


@pytest.fixture
def page(opened, address):
    """At the first result's worst recording, with nothing remembered."""
    opened.goto(f"{address}?recording=nothing")
    opened.evaluate("sessionStorage.clear()")
    opened.goto(address)
    opened.wait_for_selector("body[data-ready]")
    yield opened
    assert not opened.faults


def choose(page, menu, index):
    with page.expect_navigation():
        page.locator(f"#{menu}").select_option(index=index)
    page.wait_for_selector("body[data-ready]")


def line(page, name):
    found = f"{MODELS}.find(model => model.name === '{name}')?.data_source.data"
    data = page.evaluate(f"(data => data && [[...data.x], [...data.y]])({found})")
    return data and np.array(data)


def rows(page):
    return [row.locator("td").all_inner_texts()[1:] for row in page.locator("tbody tr").all()]


def zoom(page):
    return page.evaluate(f"[{ZOOM}.start, {ZOOM}.end]")


def wait_for_frame(page, frame):
    canvas = page.locator("#player canvas").element_handle()
    page.wait_for_function(f"canvas => ({STATE})(canvas)[0] === {frame}", arg=canvas)
    return canvas.evaluate(STATE)[1:]


@pytest.mark.slow
@pytest.mark.oldest
def test_results_overlay_worst_first_with_names_as_text(page):
    assert page.locator("#recording option").all_text_contents() == [
        f"1. +20.0 bpm · {MARKUP}",
        "2. -5.0 bpm · fair",
        "3. +0.0 bpm · good",
        "4. skipped · dark",
    ]
    assert page.locator("option").first.text_content() == f"{MARKUP} on data.h5"
    assert page.inner_text("h1") == MARKUP and f"<i>={MARKUP}" in page.inner_text("main .note")
    assert not page.locator("img, i").count()
    assert [row[:3] for row in rows(page)[:3]] == [
        ["72.0", "92.0", "+20.0"],
        ["72.0", "75.0", "+3.0"],
        ["Does not have this recording."],
    ]
    for who, rate_bpm in {"true": 72, 0: 92, 1: 75}.items():
        rates, (axis, power) = line(page, f"rate-{who}")[1], line(page, f"spectrum-{who}")
        assert [*rates, axis[np.argmax(power)]] == pytest.approx([rate_bpm] * 21, abs=1)
    page.locator("td input").nth(1).uncheck()
    hidden = page.evaluate(f"{MODELS}.filter(m => m.glyph && !m.visible).map(m => m.name)")
    assert sorted(hidden) == ["mark-1", "rate-1", "spectrum-1", "wave-1"]


@pytest.mark.slow
def test_another_result_and_a_reload_keep_the_recording(page, address):
    assert page.url == f"{address}?{urlencode({'result': 'a.h5', 'recording': MARKUP})}"
    page.locator("input[type=range]").fill("21.5")
    choose(page, "result", 1)
    assert page.inner_text("h1") == MARKUP
    assert page.inner_text("#recording :checked").startswith("2. +3.0")
    assert wait_for_frame(page, 21.5 * FPS) == [21.5, 21.5]
    choose(page, "recording", 0)
    assert page.url == f"{address}?result=second.h5&recording=fair"
    page.reload()
    assert page.inner_text("h1") == "fair" and page.inner_text("#result :checked")[:6] == "second"


@pytest.mark.slow
def test_extra_outputs_and_a_bare_rate_are_shown_and_a_namesake_is_not(page):
    choose(page, "recording", 1)
    assert page.locator("figcaption").all_inner_texts()[3:] == [
        "resp, in breaths a minute: reference 15.0, second on data.h5 15.0",
        "spo2",
    ]
    values = page.evaluate(
        f"{MODELS}.filter(m => m.name?.startsWith('extra-')).map(m => m.data_source.data.y[{FPS}])"
    )  # After a quarter of a breath, a standardised sine is at its top.
    assert sorted(values) == pytest.approx([-(2**0.5), 2**0.5, 95, 97], abs=0.1)
    assert "another reference" in rows(page)[2][0] and line(page, "wave-2") is None
    choose(page, "result", 4)
    assert rows(page)[4][:4] == ["72.0", "70.0", "-2.0", "\N{EN DASH}"]
    assert set(line(page, "output-4")[1]) == {70} and not line(page, "wave-4").size
    wait_for_frame(page, 0)


def test_scrubbing_moves_face_and_cursors_together(page):
    slider = page.locator("input[type=range]")
    slider.fill("21.5")
    assert wait_for_frame(page, 21.5 * FPS) == [21.5, 21.5]
    assert zoom(page)[0] < 21.5 < zoom(page)[1]
    slider.press("ArrowLeft")
    assert wait_for_frame(page, 21.5 * FPS - 1) == pytest.approx([21.45, 21.45])
    page.locator(".bk-Figure").first.click()
    page.wait_for_function(f"{CURSORS}[0] > 22")
    assert 23.5 < float(slider.input_value()) < 25.5  # Near the middle of 20 to 30 s.


@pytest.mark.slow
def test_zoom_is_bounded_and_resets_in_a_narrow_window(visit, address):
    page = visit(address)
    page.set_viewport_size({"width": 800, "height": 1200})
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert page.evaluate("document.documentElement.scrollWidth") <= 800
    assert page.locator(".wave .bk-Figure").bounding_box()["width"] > 550
    page.locator(".wave .bk-Figure").hover()
    for turn, span_s in {400: 30, -400: 1}.items():
        for _ in range(6):
            page.mouse.wheel(0, turn)
        page.wait_for_function(f"Math.abs({ZOOM}.end - {ZOOM}.start - {span_s}) < 0.1")
        assert zoom(page)[0] >= 0 and zoom(page)[1] <= 30
    page.click("#reset")
    assert zoom(page) == [0, 10]
    page.close()


@pytest.mark.slow
def test_it_plays_at_the_true_rate(page):
    """The test gives the page its animation ticks, so a busy machine changes nothing."""
    page.locator("input[type=range]").fill("3")
    wait_for_frame(page, 3 * FPS)
    states = page.locator("#player canvas").evaluate(
        f"""canvas => {{
            const real = requestAnimationFrame;
            const button = document.querySelector("#player button");
            let tick;
            requestAnimationFrame = call => call.name === "tick" ? void (tick = call) : real(call);
            button.click();
            const states = [0, 260, 910].map(ms => (tick(5000 + ms), ({STATE})(canvas)));
            button.click();
            requestAnimationFrame = real;
            return states;
        }}"""
    )
    assert np.allclose(states, [[60, 3, 3], [65, 3.26, 3.26], [78, 3.91, 3.91]])
    page.locator("input[type=range]").fill("28.8")
    page.click("#player button")
    page.locator("#player button", has_text="Play").wait_for()  # It stops by itself at the end.
    assert wait_for_frame(page, 30 * FPS - 1) == pytest.approx([29.95, 29.95])


@pytest.mark.slow
def test_what_is_missing_is_explained(page, address):
    choose(page, "recording", 3)
    assert rows(page)[0] == ["Skipped: no <b>face"]
    page.goto(f"{address}?result=b.h5&recording=alone")
    page.wait_for_selector("body[data-ready]")
    assert "gone.h5 was not found" in page.inner_text(".screen")
    assert page.inner_text(".badge") == "simulated" and page.locator("#player canvas").is_hidden()
    assert line(page, "wave-2").shape == (2, 360)
    page.click("#player button")
    page.wait_for_function(f"{CURSORS}[0] > 0.1")
    for query, cautions in {
        "result=c.h5": ["No recordings."],
        "result=z.h5&recording=z": ["not started with z.h5.", "No result has a recording 'z'."],
    }.items():
        page.goto(f"{address}?{query}")
        shown = page.locator(".caution").all_inner_texts()
        assert all(text.endswith(end) for text, end in zip(shown, cautions, strict=True))


@pytest.mark.slow
def test_an_old_tab_never_mixes_old_and_new(tmp_path, visit, bokeh):
    def evaluate(folder, true_bpm, rate_bpm, first_frame):
        arrays = numbered(true_bpm, first_frame)
        (tmp_path / folder).mkdir(exist_ok=True)
        if not (dataset := tmp_path / folder / "data.h5").exists():
            write_recordings(dataset, {"s1": arrays})
        made = write_result(tmp_path / folder / "new.h5", {"s1": predicted(arrays, rate_bpm)})
        return made.replace(made.with_name("r.h5"))

    def shows(true_bpm, rate_bpm, frame):
        page.locator("body[data-ready] td", has_text=f"{rate_bpm}.0").wait_for()
        assert rows(page)[0][:2] == [f"{true_bpm}.0", f"{rate_bpm}.0"]
        assert np.median(line(page, "rate-0")[1]) == pytest.approx(rate_bpm, abs=1)
        wait_for_frame(page, frame)
        assert page.locator("#banner").is_hidden()
        return "/" + page.get_attribute("#player canvas", "data-address") + "&second=0"

    with viewer(evaluate("one", 72, 80, 1000)) as address:
        page = visit(address)
        shows(72, 80, 1000)
        evaluate("one", 72, 90, 1000)
        old_frames = shows(72, 90, 1000)
        assert status(address, old_frames, {}) == 200
    page.locator("#banner", has_text="The server is gone").wait_for()
    flags = "--tallest-peak", "--bandpass"
    with viewer(evaluate("two", 100, 110, 2000), *flags, port=urlsplit(address).port):
        assert status(address, old_frames, {}) == 404
        shows(100, 110, 2000)
        assert "band-passed · tallest peak" in page.inner_text("main .note")
        (tmp_path / "two" / "r.h5").unlink()
        page.locator(".caution", has_text="r.h5: no such file").wait_for()
        page.close()


def get(address, path, headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request("GET", path, headers=headers)
    with contextlib.closing(connection), connection.getresponse() as response:
        return response.status, response.read()


def status(address, path, headers):
    return get(address, path, headers)[0]


@pytest.mark.parametrize("path", ["/", "/frames?index=0&second=0", "/version", "/page.js"])
@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "site.example"},
        {"Host": "localhost.site.example", "Origin": "http://localhost.site.example"},
        {"Origin": "http://site.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
    ],
)
def test_other_sites_are_refused(address, path, headers):
    assert status(address, path, headers) == 403


def test_the_user_is_served(address):
    assert address.startswith("http://127.0.0.1:")
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    version = get(address, "/version", tunnel)[1].decode()
    frames = f"/frames?version={version}&second=0&recording=fair&index="
    found = [status(address, frames + index, tunnel) for index in ("0", "2", "9", "a.h5")]
    assert found == [200, 404, 404, 404]


@pytest.mark.slow
def test_a_busy_port_gives_one_line(tmp_path, bokeh):
    result = with_errors(tmp_path / "r.h5", [1])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        command = [sys.executable, "-c", VIEW, result, "--port", port, "--no-browser"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"rppg: port {port}: is in use; pass another --port, or 0 for any\n"


def test_without_bokeh_it_says_how_to_get_it(rppg, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    code, _, err = rppg("view", "r.h5")
    assert (code, err.count("\n")) == (2, 1) and "pip install '.[viewer]'" in err
