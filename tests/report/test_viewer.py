import http.client
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from urllib.parse import urlsplit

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
MODEL = "Bokeh.documents[0].get_model_by_name"
STATE = f"""canvas => {{
    const [low, high] = canvas.getContext("2d").getImageData(0, 0, 1, 1).data;
    return [256 * high + low, {MODEL}("wave_cursor").location, {MODEL}("rate_cursor").location];
}}"""


@pytest.fixture(scope="module")
def panel(skip_outside_ci):
    if find_spec("panel") is None:
        skip_outside_ci("Panel is not installed")


@pytest.fixture(scope="module")
def address(tmp_path_factory, panel):
    """A running viewer. Each frame of its videos holds its own number, in red and green."""
    folder = tmp_path_factory.mktemp("view")
    arrays = planted(72, seconds=30, fps=FPS)
    high, low = np.divmod(np.arange(30 * FPS), 256)
    arrays["video"][..., 0], arrays["video"][..., 1] = low[:, None, None], high[:, None, None]
    rates_bpm = {"good": 72, MARKUP: 92, "fair": 67}
    write_recordings(folder / "data.h5", dict.fromkeys(rates_bpm, arrays))
    waves = {
        name: (arrays["times_s"], planted(rate, 30, FPS, 1)["bvp"], arrays["bvp"], {"<i>": MARKUP})
        for name, rate in rates_bpm.items()
    }
    results = [
        write_result(folder / "a.h5", waves, MARKUP, skipped={"dark": "no <b>face"}),
        write_result(folder / "b.h5", {"alone": recording(80, simulated=True)}, dataset="gone.h5"),
        write_result(folder / "c.h5", {}),
    ]
    command = [sys.executable, "-c", VIEW, *results, "--port", "0", "--no-browser"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as view:
        try:
            yield view.stdout.readline().strip()
        finally:
            view.send_signal(signal.SIGINT)
        assert view.stderr.read().splitlines() == ["serving to this machine only; Ctrl-C stops"]
    assert view.returncode == 0


@pytest.fixture(scope="module")
def opened(visit, address):
    page = visit(address)
    yield page
    page.close()


@pytest.fixture
def page(opened):
    choose(opened, 0, MARKUP)
    yield opened
    assert not opened.faults


def choose(page, result, heading, rank=0):
    page.locator("select").first.select_option(index=result)
    if rank or (result == 0 and page.inner_text("h1") != heading):
        page.locator("select[size]").select_option(index=rank)
    page.locator("h1", has_text=heading).wait_for()


def wait_for_frame(page, frame):
    canvas = page.locator("canvas.face").element_handle()
    page.wait_for_function(f"canvas => ({STATE})(canvas)[0] === {frame}", arg=canvas)
    return canvas.evaluate(STATE)[1:]


@pytest.mark.slow
@pytest.mark.oldest
def test_worst_first_with_names_as_text(page):
    assert page.locator("select[size] option").all_text_contents() == [
        f"1. +20.0 bpm · {MARKUP}",
        "2. -5.0 bpm · fair",
        "3. +0.0 bpm · good",
        "4. skipped · dark",
    ]
    assert page.locator("option").first.text_content() == f"{MARKUP} on data.h5"
    assert page.inner_text("h1") == MARKUP and f"<i>={MARKUP}" in page.inner_text(".facts")
    assert not page.locator("img, i").count()
    for name, rate_bpm in {"true": 72, "predicted": 92}.items():
        rates, axis, power = page.evaluate(
            f"[{MODEL}('{name}_rate').data.y, {MODEL}('{name}_spectrum').data.x, "
            f"{MODEL}('{name}_spectrum').data.y].map(values => [...values])"
        )
        assert [*rates, axis[np.argmax(power)]] == pytest.approx([rate_bpm] * 21, abs=1)


def test_scrubbing_moves_face_and_cursors_together(page):
    slider = page.locator("input[type=range]")
    slider.fill("21.5")
    assert wait_for_frame(page, 21.5 * FPS) == [21.5, 21.5]
    assert page.evaluate(f"{MODEL}('wave_range').start < 21.5 && 21.5 < {MODEL}('wave_range').end")
    slider.press("ArrowLeft")
    assert wait_for_frame(page, 21.5 * FPS - 1) == pytest.approx([21.45, 21.45])
    page.locator(".bk-Figure").first.click()
    page.wait_for_function(f"{MODEL}('wave_cursor').location > 22")
    assert 23.5 < float(slider.input_value()) < 25.5  # Near the middle of 20 to 30 s.


@pytest.mark.slow
def test_it_plays_at_the_true_rate(page):
    """The test gives the page its animation ticks, so a busy machine changes nothing."""
    page.locator("input[type=range]").fill("3")
    wait_for_frame(page, 3 * FPS)
    states = page.locator("canvas.face").evaluate(
        f"""canvas => {{
            const real = requestAnimationFrame;
            const button = canvas.getRootNode().querySelector(".play");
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
    page.click(".play")
    page.locator(".play", has_text="Play").wait_for()  # It stops by itself at the end.
    assert wait_for_frame(page, 30 * FPS - 1) == pytest.approx([29.95, 29.95])


@pytest.mark.slow
def test_what_is_missing_is_explained(page):
    choose(page, 0, "dark", rank=3)
    assert page.inner_text(".skipped") == "Skipped: no <b>face"
    choose(page, 1, "alone")
    page.locator(".why", has_text="b.h5: its dataset file was not found").wait_for()
    assert page.inner_text(".badge") == "simulated" and page.locator("canvas.face").is_hidden()
    page.wait_for_function(f"{MODEL}('predicted_wave').data.y.length === 360")
    page.click(".play")
    page.wait_for_function(f"{MODEL}('wave_cursor').location > 0.1")
    choose(page, 2, "No recordings")


def status(address, path, headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        connection.close()
        return response.status


@pytest.mark.parametrize("path", ["/", "/frames/0/0/0", "/ws", "/autoload.js", "/metadata"])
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
    assert status(address, "/frames/0/0/0", tunnel) == 200
    assert status(address, "/frames/0/9/0", {}) == status(address, "/frames/1/0/0", {}) == 404


@pytest.mark.slow
def test_a_busy_port_gives_one_line(tmp_path, panel):
    result = with_errors(tmp_path / "r.h5", [1])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        command = [sys.executable, "-c", VIEW, result, "--port", port, "--no-browser"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"rppg: port {port}: is in use; pass another --port, or 0 for any\n"


def test_without_panel_it_says_how_to_get_it(rppg, monkeypatch):
    monkeypatch.setitem(sys.modules, "panel", None)
    code, _, err = rppg("view", "r.h5")
    assert (code, err.count("\n")) == (2, 1) and "pip install '.[viewer]'" in err
