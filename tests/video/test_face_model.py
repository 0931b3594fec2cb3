import hashlib
import http.server
import threading
from pathlib import Path

import pytest

from rppg_jax.cli.commands import fetch_detector
from rppg_jax.video import face_model
from rppg_jax.video.detectors import resolve_detector

MODEL = b"a stand-in for the model" * 100
MESH = b"and one for the mesh" * 100


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = {"/model": MODEL, "/wrong": MODEL[::-1], "/cut": MODEL[:99]}.get(self.path)
        body = MESH if self.path == "/mesh.task" else body
        self.send_response(200 if body else 404)
        self.send_header("Content-Length", str(len(MESH if body == MESH else MODEL)))
        self.end_headers()
        self.wfile.write(body or b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setenv("RPPG_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(face_model, "MODEL_SHA256", hashlib.sha256(MODEL).hexdigest())
    monkeypatch.setattr(face_model, "MESH_SHA256", hashlib.sha256(MESH).hexdigest())
    with http.server.HTTPServer(("127.0.0.1", 0), Mirror) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(face_model, "MODEL_URL", f"{home}/model")
        monkeypatch.setattr(face_model, "MESH_URL", f"{home}/mesh.task")
        yield home
        server.shutdown()


def test_fetch_replaces_a_damaged_copy_and_then_downloads_no_more(rppg, mirror, tmp_path):
    path = tmp_path / face_model.MODEL_NAME
    path.write_text("damaged")
    assert rppg("fetch-detector", "--url", f"{mirror}/model")[:2] == (0, f"{path}\n")
    assert path.read_bytes() == MODEL and resolve_detector("auto") == "mediapipe"
    again = rppg("fetch-detector", "--url", f"{mirror}/missing")
    assert again.code == 0 and "already" in again.err


@pytest.mark.parametrize(
    ("has_extra", "flags", "wanted"),
    [
        (False, (), [MODEL]),
        (True, (), [MODEL, MESH]),
        (False, ("--detector", "face-mesh"), [MESH]),
        (True, ("--url", "{}/mesh.task"), [MESH]),
    ],
)
def test_which_models_are_fetched(rppg, mirror, monkeypatch, has_extra, flags, wanted):
    monkeypatch.setattr(fetch_detector, "has_mediapipe", lambda: has_extra)
    done = rppg("fetch-detector", *(flag.format(mirror) for flag in flags))
    assert [Path(line).read_bytes() for line in done.out.splitlines()] == wanted
    assert face_model.read_face_model("face-mesh") == (MESH if MESH in wanted else None)


@pytest.mark.parametrize(
    ("name", "cause"), [("wrong", "SHA-256"), ("cut", "SHA-256"), ("missing", "Not Found")]
)
def test_a_bad_download_leaves_nothing(rppg, mirror, tmp_path, name, cause):
    outcome = rppg("fetch-detector", "--url", f"{mirror}/{name}")
    assert outcome.code == 2 and cause in outcome.err and outcome.err.count("\n") == 1
    assert not list(tmp_path.iterdir())
