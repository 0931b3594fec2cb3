"""Serve the viewer to this machine's user alone: it shows people's faces and pulses."""

import errno
import functools
import hashlib
import os
import re
import threading
import uuid
import webbrowser
from collections.abc import Sequence
from contextlib import suppress
from email.message import Message
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from socketserver import ThreadingTCPServer
from urllib.parse import parse_qsl

from bokeh.resources import Resources

from rppg_jax.data.result import result_header
from rppg_jax.eval import Protocol
from rppg_jax.report.entries import Entry, load_entries, load_entry, printable
from rppg_jax.report.viewer import page
from rppg_jax.report.viewer.frames import find_video, read_second
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

ADDRESS = "127.0.0.1"
# Any port, since an SSH tunnel's near end may have another.
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)


def is_own(headers: Message, path: str) -> bool:
    """Whether the user or the viewer's own page asks, and not another site in the same browser."""
    header = headers.get
    host = header("Host", "")
    # A site can point its own name at this address, but then Host bears that name.
    if not _LOCAL_HOST.fullmatch(host) or header("Origin", f"http://{host}") != f"http://{host}":
        return False
    # Scripts, images and frames are fetched without Origin. A link that opens a tab reads nothing.
    opens_tab = header("Sec-Fetch-Dest") == "document" and path == "/"
    return opens_tab or header("Sec-Fetch-Site", "none") in ("none", "same-origin")


def _stamp(path: Path | None) -> object:
    """Changes when the file does."""
    with suppress(OSError):
        return path and ((status := path.stat()).st_ino, status.st_size, status.st_mtime_ns)
    return None


class Site:
    """The results as they are on disk now. A page is made whole from one `version` of them."""

    def __init__(self, paths: Sequence[Path], protocol: str | Protocol) -> None:
        self._paths, self._run, self._lock = paths, uuid.uuid4(), threading.Lock()
        self._scored = functools.lru_cache(2 * len(paths))(lambda at, _: load_entry(at, protocol))
        self._video = functools.lru_cache(4)(lambda result, name, _: find_video(result, name))

    def version(self) -> str:
        """Changes with each result, each dataset, and each start of the server."""
        watched: list[Path | None] = list(self._paths)
        for path in self._paths:
            with suppress(InputError):
                watched.append(result_header(path).dataset)
        return hashlib.sha256(repr([self._run, *map(_stamp, watched)]).encode()).hexdigest()[:16]

    def entries(self) -> list[Entry]:
        """Only a file that has changed is scored again."""
        with self._lock:
            return load_entries(self._paths, lambda path: self._scored(path, _stamp(path)))

    def page(self, query: dict[str, str]) -> str:
        version = self.version()
        try:
            html = page.render(self.entries(), query, version)
        except InputError as error:
            html = page.render_error(error, version)
        return html if version == self.version() else self.page(query)

    def frames(self, query: dict[str, str]) -> bytes:
        """One second of a recording: each frame's time as float64, then each frame's RGB bytes."""
        version, second = query.get("version"), query.get("second", "")
        # By number, so that no request can name a file.
        result = {str(at): path for at, path in enumerate(self._paths)}.get(query.get("index", ""))
        if result and re.fullmatch(r"[0-9]{1,12}", second) and version == self.version():
            video = self._video(result, query.get("recording", ""), version)
            times_s, pixels = read_second(video, int(second))
            if version == self.version():
                return times_s.astype("<f8").tobytes() + pixels.tobytes()
        raise InputError("view", "this page is out of date; reload it")


class _Server(ThreadingTCPServer):
    allow_reuse_address = os.name == "posix"  # On Windows it would let two servers share a port.
    daemon_threads = True
    site: Site


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def handle(self) -> None:
        with suppress(ConnectionError):  # The page drops requests for frames that it has passed.
            super().handle()

    def do_GET(self) -> None:
        path, _, fields = self.path.partition("?")
        query, site = dict(parse_qsl(fields, errors="surrogateescape")), self.server.site
        if not is_own(self.headers, path):
            self.send_error(403)
        elif path == "/":
            self._send(site.page(query), "text/html")
        elif path == "/version":
            self._send(site.version())
        elif path == "/frames":
            try:
                self._send(site.frames(query), "application/octet-stream")
            except InputError as error:
                self._send(printable(error), status=404)
        elif path in ("/page.js", "/player.js"):
            self._send(files(__package__).joinpath(path[1:]).read_bytes(), "text/javascript")
        elif path == f"/{page.BOKEH_JS}":  # From the installed package, never from a CDN.
            script = Resources("inline", components=["bokeh"], log_level="warn").js_raw
            self._send("\n".join(script), "text/javascript", cache="max-age=86400")
        else:
            self.send_error(404)

    def _send(
        self,
        body: str | bytes,
        kind: str = "text/plain",
        status: int = 200,
        cache: str = "no-store",  # No face and no pulse stays in the browser's cache.
    ) -> None:
        content = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", cache)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_: object) -> None:
        """Print nothing for each request."""


def serve(results: Sequence[Path], protocol: str | Protocol, port: int, open_browser: bool) -> None:
    """Print the page's address, and serve it until Ctrl-C."""
    if not results:
        raise InputError("view", "no file given; name a RESULT.h5")
    if not 0 <= port <= 65535:
        raise InputError("--port", "must be from 0 to 65535")
    try:  # Before the scoring, which may take minutes.
        server = _Server((ADDRESS, port), _Handler)
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"fails ({error.strerror})"
        raise InputError(f"port {port}", f"{cause}; pass another --port, or 0 for any") from None
    with server:
        server.site = Site(list({path.resolve(): path for path in results}.values()), protocol)
        server.site.entries()
        with suppress(KeyboardInterrupt):
            address = f"http://{ADDRESS}:{server.server_address[1]}/"
            notice("serving to this machine only; Ctrl-C stops")
            print(address, flush=True)
            if open_browser:  # Some browsers hold the caller until they close.
                threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
            server.serve_forever()
