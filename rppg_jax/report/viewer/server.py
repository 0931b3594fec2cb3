"""Serve the viewer to this machine's user alone: it shows people's faces and pulses."""

import errno
import functools
import logging
import re
import socket
import threading
import webbrowser
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import panel as pn
from bokeh.settings import settings
from tornado.httputil import HTTPServerRequest
from tornado.routing import Matcher, Rule
from tornado.web import HTTPError, RequestHandler

from rppg_jax.eval import Protocol
from rppg_jax.report.entries import Entry, load_entries, printable, worst_first
from rppg_jax.report.viewer.frames import FaceVideo, find_video, read_second
from rppg_jax.report.viewer.page import Page
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

ADDRESS = "127.0.0.1"
# Any port, since an SSH tunnel's near end may have another.
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)


def is_own(request: HTTPServerRequest) -> bool:
    """Whether the user or the viewer's own page asks, and not another site in the same browser."""
    header = request.headers.get
    host = header("Host", "")
    # A site can point its own name at this address, but then Host bears that name.
    if not _LOCAL_HOST.fullmatch(host) or header("Origin", f"http://{host}") != f"http://{host}":
        return False
    # Scripts, images and frames are fetched without Origin. A link that opens a tab reads nothing.
    opens_tab = header("Sec-Fetch-Dest") == "document" and request.path == "/"
    return opens_tab or header("Sec-Fetch-Site", "none") in ("none", "same-origin")


class _Foreign(Matcher):
    def match(self, request: HTTPServerRequest) -> dict[str, Any] | None:
        return None if is_own(request) else {}


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        raise HTTPError(403)


class _Frames(RequestHandler):
    """One second of a recording: each frame's time as float64, then each frame's RGB bytes."""

    def initialize(self, video_of: Callable[[int, int], FaceVideo]) -> None:
        self._video_of = video_of

    def get(self, result: str, rank: str, second: str) -> None:
        self.set_header("Cache-Control", "no-store")  # No face stays in the browser's cache.
        self.set_header("X-Content-Type-Options", "nosniff")
        try:
            times_s, pixels = read_second(self._video_of(int(result), int(rank)), int(second))
        except InputError as error:
            self.set_status(404)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(printable(error))
        else:
            self.set_header("Content-Type", "application/octet-stream")
            self.write(times_s.astype("<f8").tobytes() + pixels.tobytes())


def _video_finder(entries: Sequence[Entry]) -> Callable[[int, int], FaceVideo]:
    """Finds videos by number, so that no request can name a file."""
    ranked = [worst_first(entry.scores) for entry in entries]
    find = functools.lru_cache(maxsize=4)(find_video)

    def video_of(result: int, rank: int) -> FaceVideo:
        if result >= len(entries) or rank >= len(ranked[result]):
            raise InputError("view", "no such recording")
        place = entries[result].path, ranked[result][rank].name
        if not find(*place).is_current:
            find.cache_clear()
        return find(*place)

    return video_of


@contextmanager
def _binding(port: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"fails ({error.strerror})"
        raise InputError(f"port {port}", f"{cause}; pass another --port, or 0 for any") from None


def serve(results: Sequence[Path], protocol: str | Protocol, port: int, open_browser: bool) -> None:
    """Print the page's address, and serve it until Ctrl-C."""
    if not results:
        raise InputError("view", "no file given; name a RESULT.h5")
    if not 0 <= port <= 65535:
        raise InputError("--port", "must be from 0 to 65535")
    with _binding(port):  # Known before the scoring, which may take minutes.
        socket.create_server((ADDRESS, port)).close()
    entries = load_entries(results, protocol)

    settings.resources = "server"  # Never a CDN, whatever the environment says.
    for talker in ("bokeh", "tornado.access"):
        logging.getLogger(talker).setLevel(logging.ERROR)
    frames = (
        r"/frames/(\d{1,9})/(\d{1,9})/(\d{1,12})",
        _Frames,
        {"video_of": _video_finder(entries)},
    )
    with _binding(port):
        server = pn.io.server.get_server(
            lambda: Page(entries).layout(),
            port=port,
            address=ADDRESS,
            title="rppg view",
            websocket_origin="*",  # `is_own` sees the websocket first, and is the stricter.
            extra_patterns=[frames],
        )
    # Bokeh checks its websocket alone, so this rule goes before all of its routes.
    server._tornado.default_router.rules.insert(0, Rule(_Foreign(), _Refusal))
    server.start()

    address = f"http://{ADDRESS}:{server.port}/"
    print(address, flush=True)
    notice("serving to this machine only; Ctrl-C stops")
    if open_browser:  # Some browsers hold the caller until they close.
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
    with suppress(KeyboardInterrupt):  # Only some versions of Panel handle Ctrl-C themselves.
        server.io_loop.start()
